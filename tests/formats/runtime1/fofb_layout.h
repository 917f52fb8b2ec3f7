/* The window that the host and the DSP share, in little-endian 32-bit words.
 *
 * This file is the only definition: the Python driver reads its "#define FOFB_NAME number"
 * lines. A float64 takes two words, the low one first. docs/window.md gives the protocol.
 */
#ifndef FOFB_LAYOUT_H
#define FOFB_LAYOUT_H

#define FOFB_MAGIC 0x42464F46 /* "FOFB" */
#define FOFB_VERSION 1
#define FOFB_MAX_DEVICES 2048 /* BPMs, or correctors, in one plane */
#define FOFB_HISTORY 64       /* the model's delay is below this many samples */

/* Header, at word 0. Written by the DSP, the magic last. */
#define FOFB_HEADER_MAGIC 0
#define FOFB_HEADER_VERSION 1
#define FOFB_HEADER_TOTAL_WORDS 2
#define FOFB_HEADER_RATE_HZ 3 /* the sample rate, rounded */
#define FOFB_HEADER_PLANES 4  /* a descriptor for x, then one for y */
#define FOFB_HEADER_WORDS 32

/* A plane's descriptor. Offsets count from the window's start. An unused plane has no BPMs. */
#define FOFB_PLANE_BPMS 0
#define FOFB_PLANE_CORRECTORS 1
#define FOFB_PLANE_COMMAND 2
#define FOFB_PLANE_STATUS 3
#define FOFB_PLANE_SETPOINTS 4  /* the slow feedback's currents: int32 uA for each corrector */
#define FOFB_PLANE_BANKS 5      /* bank 0; bank 1 follows it */
#define FOFB_PLANE_BANK_WORDS 6 /* the room for each bank */
#define FOFB_PLANE_WORDS 8

/* Command area, written by the host: the arguments first, then a new ticket. Loads and loop
 * commands have separate tickets, so that opening never waits for a bank. */
#define FOFB_COMMAND_LOAD_TICKET 0
#define FOFB_COMMAND_LOAD_BANK 1
#define FOFB_COMMAND_LOAD_CRC 2
#define FOFB_COMMAND_LOOP_TICKET 3
#define FOFB_COMMAND_LOOP_EVENT 4
#define FOFB_COMMAND_WORDS 32

/* Status area, written by the DSP. SAMPLE and RAMP stand alone. The rest is consistent when
 * REVISION is even, and the same before and after the read. */
#define FOFB_STATUS_SAMPLE 0
#define FOFB_STATUS_RAMP 1 /* thousandths of the full output */
#define FOFB_STATUS_REVISION 2
#define FOFB_STATUS_BOOT 3 /* differs each time that the runtime starts */
#define FOFB_STATUS_STATE 4
#define FOFB_STATUS_BANK 5 /* 0, 1 or FOFB_NO_BANK */
#define FOFB_STATUS_CRC 6
#define FOFB_STATUS_ID 7 /* two words */
#define FOFB_STATUS_LOAD_TICKET 9
#define FOFB_STATUS_LOAD_RESULT 10
#define FOFB_STATUS_LOOP_TICKET 11
#define FOFB_STATUS_LOOP_RESULT 12
#define FOFB_STATUS_TRIP_CAUSE 13
#define FOFB_STATUS_TRIP_DEVICE 14 /* zero-based */
#define FOFB_STATUS_TRIP_VALUE 15  /* int32 nm or uA */
#define FOFB_STATUS_TRIP_SAMPLE 16
#define FOFB_STATUS_WORDS 32
#define FOFB_NO_BANK 2

/* A bank's head. With ny BPMs and nu slow and fast correctors in use, the body that follows is:
 *   int32   reference orbit, nm, for every BPM of the ring
 *   int32   current limit, uA, for every corrector of the ring
 *   uint32  ny BPM indices, rising; then nu corrector indices, the slow ones first
 *   float32 K, nu x ny, A/mm; then P, ny x nu, mm/A; both row by row */
#define FOFB_BANK_CRC 0 /* zlib's CRC-32 of every later word */
#define FOFB_BANK_LENGTH 1
#define FOFB_BANK_ID 2 /* two words */
#define FOFB_BANK_BPMS 4
#define FOFB_BANK_SLOW 5
#define FOFB_BANK_FAST 6
#define FOFB_BANK_MODEL_DELAY 7
#define FOFB_BANK_READ_LIMIT_NM 8
#define FOFB_BANK_OUTPUT_LIMIT_UA 9
#define FOFB_BANK_TRIP_NM 10
#define FOFB_BANK_TRIP_SAMPLES 11 /* 0 turns the watchdog off */
#define FOFB_BANK_RAMP_SAMPLES 12
#define FOFB_BANK_COMPENSATOR 13 /* for the host only */
#define FOFB_BANK_FILTERS 14     /* float64 b0 b1 b2 a1 a2 of q, then g's pole: slow, then fast */
#define FOFB_BANK_TUNING 38      /* for the host only: float64 bandwidth, slow bandwidth and mu */
#define FOFB_BANK_HEAD_WORDS 48

#define FOFB_STATE_OPEN 0
#define FOFB_STATE_CLOSING 1
#define FOFB_STATE_CLOSED 2
#define FOFB_STATE_OPENING 3
#define FOFB_STATE_TRIPPED 4

/* The host sends the first three; the runtime raises the others. */
#define FOFB_EVENT_OPEN 0
#define FOFB_EVENT_CLOSE 1
#define FOFB_EVENT_RESET 2
#define FOFB_EVENT_RAMP_END 3
#define FOFB_EVENT_TRIP 4

#define FOFB_RESULT_DONE 0
#define FOFB_RESULT_BAD_REQUEST 1
#define FOFB_RESULT_BAD_SIZE 2
#define FOFB_RESULT_BAD_INDEX 3
#define FOFB_RESULT_BAD_NUMBER 4
#define FOFB_RESULT_BAD_CRC 5
#define FOFB_RESULT_DEVICES_CHANGED 6
#define FOFB_RESULT_NO_GAINS 7
#define FOFB_RESULT_WRONG_STATE 8

#define FOFB_TRIP_NONE 0
#define FOFB_TRIP_BPM 1
#define FOFB_TRIP_CORRECTOR 2

#endif
