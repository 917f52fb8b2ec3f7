/* Where the glue's shared memory goes. Link this beside FOFB_AMC540.cmd.
 *
 * All the cores run one image, and each one's start-up zeroes every section that is not NOINIT. A
 * core that started late would otherwise wipe what the loop is using. */
SECTIONS
{
    fofb_window : > DDR3, type = NOINIT     /* every core sees its first 128 MB uncached */
    fofb_shared : > MSMCSRAM, type = NOINIT /* used only with two rates */
}
