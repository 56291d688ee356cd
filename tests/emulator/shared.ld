/* Gathers the static variables of the functions in nht::cuda, which are the kernels' shared memory. */
SECTIONS {
  .shared_memory (NOLOAD) : ALIGN(64) {
    HIDDEN(shared_memory_begin = .);
    *(.bss._ZZN3nht4cuda*)
    HIDDEN(shared_memory_end = .);
  }
}
INSERT BEFORE .bss;
