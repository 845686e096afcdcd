/* The kernel maps code in runs of 64 KiB around each page that is used. So the code that a process needs
   only for a hang, a history or an optional mode is kept apart. The patterns need Rust's v0 names, in
   which generic code also has its types. */
SECTIONS {
  .text.optional : {
    *(.text.*7effects* .text.*7lockset* .text.*7observe* .text.*7predict* .text.*7confirm*)
    *(.text.*6replay* .text.*7runtime5trace* .text.*6format5trace* .text.*6mapped* .text.*3sys5input*)
    *(.text.*14deadlock_check* .text.*10standstill* .text.*9abandoned* .text.*7signals* .text.*9sanitizer*)
    *(.text.*5words* .text.*8conflict* .text.*9file_kind* .text.*6counts*)
    *(.text.*6detect* .text.*7capture* .text.*6report* .text.*6starve* .text.*5stall*)
    *(.text.*6reader* .text.*6writer* .text.*9signature* .text.*8incident* .text.*7wording* .text.*5learn*)
    *(.text.*5gimli* .text.*9addr2line* .text.*11miniz_oxide* .text.*14rustc_demangle* .text.*6strsim*)
    *(.text.*9symbolize* .text.*5btree* .text.*4sort*)
    *(.text.*12plain_report* .text.*11whereabouts* .text.*8framehop* .text.*4code8describe* .text.*7imports*)
  }
} INSERT AFTER .text;
