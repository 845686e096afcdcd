/* Keeps what every process touches on few pages. The kernel maps a file in runs of 64 KiB around each page that is
   used, and each page of variables costs a fault or two. The patterns need Rust's v0 names, in which generic code also
   has its types. One that no longer matches costs only memory. */

SECTIONS {
  /* Each fast path starts at a cache line, although optimizing for size aligns no function. */
  .text.releases : SUBALIGN(64) { *(.text.pthread_*_unlock .text.*5hooks*7unusual) }
  /* An export that has a body has aligned itself. The body follows, so on x86-64 the linker drops the jump to it. */
  .text.hooks : { *(SORT_BY_NAME(.text.pthread_*)) }
  /* What runs for every thread. A thread's end can empty the TLB, so each of these pages costs the next a miss. */
  .text.threads : {
    *(.text.*5hooks6thread4join .text.*5entry6thread4join .text.*3ops5block4join)
    *(.text.*8precheck2of .text.*8precheck12needs_search)
    *(.text.*9lifecycle8describe .text.*9lifecycle10trampoline .text.*9lifecycle5begin)
    *(.text.*8registry5adopt .text.*8registry4free .text.*2os6thread9thread_id .text.*7Signals7unblock)
    *(.text.*12registration14on_thread_exit .text.*19union_of_key_values .text.*9leave_all .text.*6loader4take)
  }
  .text.start : {
    *(.text.startup .text.startup.*)
    INCLUDE src/sys/start_up_code.ld
  }
  .plt : { *(.plt) }
} INSERT BEFORE .text;

/* The code that a process needs only for a hang, a history or an optional mode. */
SECTIONS {
  .text.optional : {
    *(.text.*7rebuild* .text.*11fingerprint* .text.*13later_modules* .text.*8searches* .text.*6format7history*)
    *(.text.*7runtime5avoid* .text.*8immunity* .text.*3sys3elf* .text.*3sys7archive* .text.*7present*)
    *(.text.*10wait_graph* .text.*7runtime6detect* .text.*7runtime6stacks* .text.*3sys6unwind* .text.*3sys6procfs*)
    *(.text.*7runtime5modes* .text.*7effects* .text.*7lockset* .text.*7predict* .text.*6replay*)
    *(.text.*6format5trace* .text.*6mapped* .text.*3sys5input* .text.*7imports* .text.*9sanitizer*)
    *(.text.*5check* .text.*9suspicion* .text.*10standstill* .text.*9abandoned* .text.*7signals* .text.*3ops8deadlock*)
    *(.text.*7capture* .text.*10conclusion* .text.*6report* .text.*12plain_report* .text.*7symbols*)
    *(.text.*8yielding10YieldState* .text.*5stall* .text.*5learn* .text.*6frames8describe*)
    *(.text.*5words* .text.*8conflict* .text.*9file_kind* .text.*6counts* .text.*6reader* .text.*6writer*)
    *(.text.*15relation_search* .text.*8relation* .text.*9relations* .text.*9predictor*)
    *(.text.*8redirect* .text.*13library_calls* .text.*7wakeups* .text.*3gil* .text.*6loader* .text.*3ops9semaphore*)
    *(.text.*4java* .text.*12java_threads* .text.*11java_claims* .text.*15embedded_module*)
    *(.text.*9signature* .text.*8incident* .text.*7wording*)
    *(.text.*5gimli* .text.*9addr2line* .text.*11miniz_oxide* .text.*14rustc_demangle* .text.*6strsim*)
    *(.text.*9symbolize* .text.*5btree* .text.*4sort*)
    /* The relocated data then starts a page, and so spans as few as it can. */
    . = ALIGN(4096);
  }
} INSERT AFTER .text;

/* Only unwinding reads this, and it would lie between the relocations and the constants. */
SECTIONS {
  .gcc_except_table : { *(.gcc_except_table .gcc_except_table.*) }
} INSERT AFTER .rodata;

/* All small variables share one page. A cache of std's that is never used comes before it, and the tables after it. */
SECTIONS {
  .data.unused : { *(.data.*14MAPPINGS_CACHE*) . = ALIGN(4096); }
} INSERT BEFORE .data;
SECTIONS {
  .bss.tables : {
    *(.bss.*6filter6FILTER*)
    *(.bss.*9ARGUMENTS* .bss.*14TRIAL_MAPPINGS* .bss.*8RESERVED* .bss.*5HINTS* .bss.*6EXITED*)
    *(.bss.*10HANDED_OFF* .bss.*7SETTLED* .bss.*MENTIONED* .bss.*8MENTIONS* .bss.*4SEEN* .bss.*5CACHE*)
    *(.bss.*8BINDINGS* .bss.*8REPORTED* .bss.*9ABANDONED* .bss.*8PREPARED* .bss.*5NAMES* .bss.*5WORDS* .bss.*5EARLY*)
  }
} INSERT AFTER .bss;
