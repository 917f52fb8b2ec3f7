SECTIONS {
    .text 0 : { *(.text*) }
    .data : { *(.const* .rodata* .data* .fardata* .neardata* .switch*) }
    .bss : { *(.far* .bss* COMMON) }
    __c6xabi_DSBT_BASE = .;
    /DISCARD/ : { *(.c6xabi.ex*) }
}
