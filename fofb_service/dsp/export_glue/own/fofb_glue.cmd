/* Where the glue's memory goes. Link this beside the firmware's own linker file.
 *
 * All the cores run one image, and each one's start-up zeroes every section that is not NOINIT. So
 * whatever a second core uses is NOINIT, and the glue clears it when that is safe. */
SECTIONS
{
    fofb_window  : > DDR3, type = NOINIT     /* must be uncached on every core */
    fofb_shared  : > MSMCSRAM, type = NOINIT /* orders, matrices and the frames' flags */
    fofb_local   : > L2SRAM, type = NOINIT   /* the control core writes to each lane's */
    fofb_private : > L2SRAM                  /* no other core touches it */
}
