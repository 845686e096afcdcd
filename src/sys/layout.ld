/* The kernel maps code in runs of 64 KiB around each page that is used. So the code that a process needs
   only for a hang, a history or an optional mode is kept apart. The patterns need Rust's v0 names, in
   which generic code also has its types. */
SECTIONS {
  /* Each fast path starts at a cache line, although optimizing for size aligns no function. */
  .text.releases : SUBALIGN(64) { *(.text.pthread_*_unlock .text.*5hooks*7unusual) }
  /* An acquisition's export has aligned itself. Its body follows it, so on x86-64 the linker drops the jump between them. */
  .text.hooks : { *(SORT_BY_NAME(.text.pthread_*)) }
  /* Every process runs these, although their names would put them below. */
  .text.start : {
    *(.text.*13drop_in_place* .text.*10dying_next* .text.*3sys7exports* .text.*7Signals7unblock)
    *(.text.*5modes7confirm5start .text.*5modes7effects5start .text.*5modes7observe5start .text.*5modes7predict5start)
    *(.text.*12start_replay .text.*15start_recording .text.*5input8identity .text.*19bypass_interceptors)
    *(.text.*20flush_yields_at_exit* .text.*20prepare_landing_pads* .text.*5sites4find)
  }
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
    *(.text.*9signature* .text.*8incident* .text.*7wording*)
    *(.text.*5gimli* .text.*9addr2line* .text.*11miniz_oxide* .text.*14rustc_demangle* .text.*6strsim*)
    *(.text.*9symbolize* .text.*5btree* .text.*4sort*)
  }
} INSERT AFTER .text;
