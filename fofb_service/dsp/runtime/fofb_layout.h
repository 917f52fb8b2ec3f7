/* The window that the host and the DSP share, in little-endian 32-bit words.
 *
 * This file is the only definition: the Python driver reads its "#define FOFB_NAME number"
 * lines. A float64 takes two words, the low one first. docs/reference/window.md gives the protocol.
 * Each layout adds to the one before, whose words keep their places in their areas. What layouts
 * 2 and 3 add is marked (2) and (3).
 */
#ifndef FOFB_LAYOUT_H
#define FOFB_LAYOUT_H

#define FOFB_MAGIC 0x42464F46 /* "FOFB" */
#define FOFB_VERSION 3
#define FOFB_MAX_DEVICES 2048 /* BPMs, or correctors, in one plane */
#define FOFB_HISTORY 64       /* a model's delay is below this, unless MAX_DELAY says otherwise */
#define FOFB_MODEL_ORDER 4    /* (2) of g after its delay: the product of two biquads */
#define FOFB_MAX_SECTIONS 6   /* (2) biquads in parallel with each array's main q */
#define FOFB_MAX_ENTRIES 16384 /* (2) of an excitation's table */
#define FOFB_LATE_TAPS 3        /* (3) that the fast array's q may have, after a delay */
#define FOFB_MAX_DECIMATION 256 /* (3) samples in a block */
#define FOFB_MAX_LANES 7        /* (3) */

/* Header, at word 0. Written by the DSP, the magic last. */
#define FOFB_HEADER_MAGIC 0
#define FOFB_HEADER_VERSION 1
#define FOFB_HEADER_TOTAL_WORDS 2
#define FOFB_HEADER_RATE_HZ 3 /* the sample rate, rounded */
#define FOFB_HEADER_PLANES 4  /* a descriptor for x, then one for y */
#define FOFB_HEADER_AREAS 20  /* (2) more offsets for x, then for y */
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

/* (2) A plane's further areas. A BPM's mask is a word in layout 2. In layout 3 it is a byte, with
 * four in a word and the low one first. */
#define FOFB_AREA_MASKS 0 /* by the DSP, for each BPM: 0, or the FOFB_TRIP_ cause that masked it */
#define FOFB_AREA_MEANS 1 /* by the DSP, for each corrector: the loop's mean output, int32 uA */
#define FOFB_AREA_EXCITATION 2
#define FOFB_AREA_EXCITATION_WORDS 3
#define FOFB_AREA_REFERENCES 4      /* (3) slot 0; slot 1 follows it */
#define FOFB_AREA_REFERENCE_WORDS 5 /* (3) the length of each slot */
#define FOFB_AREA_WORDS 6

/* Command area, written by the host: the arguments first, then a new ticket. Loads and loop
 * commands have separate tickets, so that opening never waits for a bank. */
#define FOFB_COMMAND_LOAD_TICKET 0
#define FOFB_COMMAND_LOAD_BANK 1
#define FOFB_COMMAND_LOAD_CRC 2
#define FOFB_COMMAND_LOOP_TICKET 3
#define FOFB_COMMAND_LOOP_EVENT 4
#define FOFB_COMMAND_LOAD_WITHDRAWN 5 /* (2) a ticket that must not take effect */
#define FOFB_COMMAND_LOOP_WITHDRAWN 6
#define FOFB_COMMAND_EXCITE_TICKET 7
#define FOFB_COMMAND_EXCITE_CRC 8
#define FOFB_COMMAND_EXCITE_WITHDRAWN 9
#define FOFB_COMMAND_RELEASE_UA 10 /* what FOFB_EVENT_RELEASE takes off a current in each sample */
#define FOFB_COMMAND_HEARTBEAT 11  /* any change renews an excitation's lease */
#define FOFB_COMMAND_REFERENCE_TICKET 12 /* (3) */
#define FOFB_COMMAND_REFERENCE_SLOT 13
#define FOFB_COMMAND_REFERENCE_CRC 14
#define FOFB_COMMAND_REFERENCE_WITHDRAWN 15
#define FOFB_COMMAND_TRIP_BPM 16 /* for FOFB_EVENT_HOST_TRIP: zero-based */
#define FOFB_COMMAND_TRIP_NM 17  /* and int32 */
#define FOFB_COMMAND_FOR_HOSTS 28 /* the words from here on are the hosts' own, in every layout */
#define FOFB_COMMAND_WORDS 32

/* Status area, written by the DSP. SAMPLE, RAMP, PENDING_NM, STALLED, LOAD, OVERRUNS and the claims
 * stand alone. The rest is consistent when REVISION is even, and the same before and after the
 * read. */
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
#define FOFB_STATUS_TRIP_VALUE 15  /* int32 nm or uA, or a count of BPMs */
#define FOFB_STATUS_TRIP_SAMPLE 16
#define FOFB_STATUS_LOAD_CLAIM 17 /* (2) the last ticket that the DSP began to decide */
#define FOFB_STATUS_LOOP_CLAIM 18
#define FOFB_STATUS_EXCITE_CLAIM 19
#define FOFB_STATUS_EXCITE_TICKET 20
#define FOFB_STATUS_EXCITE_RESULT 21
#define FOFB_STATUS_MAX_BPMS 22 /* the most devices that a bank may use */
#define FOFB_STATUS_MAX_CORRECTORS 23
#define FOFB_STATUS_HOLDING 24    /* 1 if currents stay on without feedback, held or tripped */
#define FOFB_STATUS_MASKED 25     /* how many BPMs are masked */
#define FOFB_STATUS_PAUSES 26     /* how often the outputs have waited for the beam */
#define FOFB_STATUS_PENDING_NM 27 /* how far the reference has still to move */
#define FOFB_STATUS_EXCITE_STATE 28
#define FOFB_STATUS_EXCITE_START 29   /* SAMPLE, as it was before the first excited sample */
#define FOFB_STATUS_EXCITE_PLANNED 30 /* samples, both fades included */
#define FOFB_STATUS_EXCITE_PLAYED 31  /* samples, once it has ended */
#define FOFB_STATUS_EXCITE_DEVICE 32  /* the one that ended it, zero-based */
#define FOFB_STATUS_FAR_BPM 33        /* the one behind the last refusal for a BPM */
#define FOFB_STATUS_USED_WORDS 34     /* by the first firmware of layout 2, which zeroes the rest */
#define FOFB_STATUS_FEATURES 34       /* the FOFB_FEATURE_ bits */
#define FOFB_STATUS_INHIBITED 35      /* 1 while the magnets are not getting the outputs */
#define FOFB_STATUS_OWN_SETPOINTS 36  /* 1 once the DSP too has written the setpoints */
#define FOFB_STATUS_RELEASING 37      /* 1 while left-out correctors' currents are ramped out */
#define FOFB_STATUS_REFERENCE_CLAIM 38 /* (3) */
#define FOFB_STATUS_REFERENCE_TICKET 39
#define FOFB_STATUS_REFERENCE_RESULT 40
#define FOFB_STATUS_REFERENCE_SLOT 41 /* 0, 1, or FOFB_NO_SLOT while the bank's reference runs */
#define FOFB_STATUS_REFERENCE_CRC 42  /* of the slot or the bank that brought the reference */
#define FOFB_STATUS_STALLED 43 /* samples that the reference has waited without real progress */
#define FOFB_STATUS_DECIMATION 44 /* the samples in a block; this and the next four are fixed */
#define FOFB_STATUS_MAX_DELAY 45  /* of a model, in samples */
#define FOFB_STATUS_MAX_LATE_DELAY 46 /* of q's late taps; 0 if it cannot run any */
#define FOFB_STATUS_MAX_SLOW 47       /* with blocks, the most correctors that run once in each */
#define FOFB_STATUS_MAX_FAST 48       /* and the most that run in every sample */
#define FOFB_STATUS_LOAD 49     /* the worst core's in the last second, in thousandths; 0: no clock */
#define FOFB_STATUS_OVERRUNS 50 /* how many samples have been late or missed */
#define FOFB_STATUS_WIPES 51    /* how often the runtime has found the window wiped, and mended it */
#define FOFB_STATUS_ALL_WORDS 52
#define FOFB_STATUS_SEAL 55 /* FOFB_MAGIC, by which the runtime knows that nothing has wiped it */
#define FOFB_STATUS_WORDS 32      /* the area's length in layout 1 */
#define FOFB_STATUS_LONG_WORDS 64 /* in layout 2 */
#define FOFB_STATUS_ROOM 56       /* and in layout 3 */
#define FOFB_NO_BANK 2
#define FOFB_NO_SLOT 2

/* What a firmware of layout 2 may do beyond the first one. */
#define FOFB_FEATURE_INHIBIT 1 /* fofb_inhibit and fofb_set_setpoints, with their words */
#define FOFB_FEATURE_RELEASE 2 /* FOFB_EVENT_RELEASE, and an excitation's lease */
#define FOFB_FEATURE_ARRAYS 4  /* (3) a limit for each array, and the status from DECIMATION on */

/* A bank's head. With ny BPMs and nu slow and fast correctors in use, the body that follows is:
 *   int32   reference orbit, nm, for every BPM of the ring
 *   int32   current limit, uA, for every corrector of the ring
 *   uint32  ny BPM indices, rising; then nu corrector indices, the slow ones first
 *   float32 K, nu x ny, A/mm; then P, ny x nu, mm/A; both row by row
 *   (2)     the extension, if BANK_EXTENSION is not 0; the rest of its length is for the host */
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
#define FOFB_BANK_EXTENSION 44   /* (2) its length: 0, or at least FOFB_EXTENSION_WORDS */
#define FOFB_BANK_HEAD_WORDS 48

/* (2) A bank's extension. Without one, the guards are off. A guard whose time or level is 0 is
 * off too. Its models replace those of the head. */
#define FOFB_EXTENSION_HOLD_ON_TRIP 0
#define FOFB_EXTENSION_MAX_MASKED 1 /* 0: a bad BPM trips the loop */
#define FOFB_EXTENSION_FROZEN_US 2
#define FOFB_EXTENSION_JUMP_NM 3
#define FOFB_EXTENSION_PAUSE_US 4
#define FOFB_EXTENSION_OSCILLATION_NM 5
#define FOFB_EXTENSION_OSCILLATION_US 6
#define FOFB_EXTENSION_SATURATION_US 7
#define FOFB_EXTENSION_CAPTURE_NM 8
#define FOFB_EXTENSION_SLEW_NM_PER_S 9 /* 0: a new reference is a step */
#define FOFB_EXTENSION_STALE_US 10     /* (3) the longest stale buffer that is looked for */
#define FOFB_EXTENSION_DECIMATION 11   /* (3) 0 stands for 1 */
#define FOFB_EXTENSION_FAST_LIMIT_UA 12 /* (3) the fast array's clip; 0 for OUTPUT_LIMIT_UA */
#define FOFB_EXTENSION_LATE_DELAY 13    /* (3) of the fast q's late taps; 0 if it has none */
#define FOFB_EXTENSION_LATE_TAPS 14     /* (3) float64 */
#define FOFB_EXTENSION_LEAK 20 /* (3) float64 share and smoothing, for one array with two rates */
#define FOFB_EXTENSION_ARRAYS 32       /* slow, then fast */
#define FOFB_EXTENSION_WORDS 192
#define FOFB_EXTENSION_HOST_WORDS 224 /* room that even the largest bank has after those */

#define FOFB_ARRAY_DELAY 0
#define FOFB_ARRAY_SECTION_COUNT 1
#define FOFB_ARRAY_MODEL 2     /* float64 b0 to b4, then a1 to a4 */
#define FOFB_ARRAY_SECTIONS 20 /* float64 b0 b1 b2 a1 a2 for each */
#define FOFB_ARRAY_WORDS 80

/* (3) A slot for a reference that is sent without a bank. */
#define FOFB_REFERENCE_CRC 0   /* zlib's CRC-32 of every later word */
#define FOFB_REFERENCE_ORBIT 1 /* int32 nm for every BPM of the ring */

/* (2) An excitation's head. Its channels are the ring's correctors, or its BPMs. The body is:
 *   uint32  for every BPM, 1 if BOUND_NM applies to it
 *   int32   current limit, uA, for every corrector, setpoint included
 *   float32 amplitude for every channel: the uA or nm that an entry of FULL_SCALE gives
 *   uint32  shift for every channel, in entries; (3) plus FAST_CHANNEL for some correctors
 *   int16   the table, two entries a word, the low one first */
#define FOFB_EXCITE_CRC 0
#define FOFB_EXCITE_LENGTH 1
#define FOFB_EXCITE_TARGET 2
#define FOFB_EXCITE_ENTRIES 3
#define FOFB_EXCITE_HOLD 4     /* samples for each entry */
#define FOFB_EXCITE_SAMPLES 5  /* at full strength */
#define FOFB_EXCITE_FADE 6     /* samples before those, and again after */
#define FOFB_EXCITE_BOUND_NM 7 /* from the orbit at the start */
#define FOFB_EXCITE_OUTPUT_LIMIT_UA 8
#define FOFB_EXCITE_LEASE 9 /* it ends after so many samples with no heartbeat; 0 for never */
#define FOFB_EXCITE_FAST_LIMIT_UA 10 /* (3) in place of OUTPUT_LIMIT_UA, for the fast channels */
#define FOFB_EXCITE_HEAD_WORDS 16
/* (3) With two rates, the signal of any corrector without this mark is held for each block. */
#define FOFB_FAST_CHANNEL 0x80000000
#define FOFB_FULL_SCALE 32767
#define FOFB_MAX_SAMPLES 1000000000 /* for EXCITE_SAMPLES and EXCITE_FADE */

#define FOFB_TARGET_CORRECTORS 0
#define FOFB_TARGET_REFERENCE 1

#define FOFB_EXCITATION_NONE 0
#define FOFB_EXCITATION_RUNNING 1
#define FOFB_EXCITATION_FINISHED 2
#define FOFB_EXCITATION_STOPPED 3
#define FOFB_EXCITATION_LOOP_COMMAND 4
#define FOFB_EXCITATION_TRIPPED 5
#define FOFB_EXCITATION_CLIPPED 6
#define FOFB_EXCITATION_OUT_OF_BOUND 7
#define FOFB_EXCITATION_NEW_GAINS 8
#define FOFB_EXCITATION_BAD_BPM 9
#define FOFB_EXCITATION_LEASE_ENDED 10

#define FOFB_STATE_OPEN 0
#define FOFB_STATE_CLOSING 1
#define FOFB_STATE_CLOSED 2
#define FOFB_STATE_OPENING 3
#define FOFB_STATE_TRIPPED 4
#define FOFB_STATE_HELD 5 /* (2) */

/* The runtime raises RAMP_END and TRIP; the host sends the others. */
#define FOFB_EVENT_OPEN 0
#define FOFB_EVENT_CLOSE 1
#define FOFB_EVENT_RESET 2
#define FOFB_EVENT_RAMP_END 3
#define FOFB_EVENT_TRIP 4
#define FOFB_EVENT_HOLD 5 /* (2) */
#define FOFB_EVENT_UNMASK 6
#define FOFB_EVENT_STOP_EXCITATION 7
#define FOFB_EVENT_RELEASE 8
#define FOFB_EVENT_HOST_TRIP 9 /* (3) */

#define FOFB_RESULT_DONE 0
#define FOFB_RESULT_BAD_REQUEST 1
#define FOFB_RESULT_BAD_SIZE 2
#define FOFB_RESULT_BAD_INDEX 3
#define FOFB_RESULT_BAD_NUMBER 4
#define FOFB_RESULT_BAD_CRC 5
#define FOFB_RESULT_DEVICES_CHANGED 6 /* layout 1 only */
#define FOFB_RESULT_NO_GAINS 7
#define FOFB_RESULT_WRONG_STATE 8
#define FOFB_RESULT_WITHDRAWN 9 /* (2) */
#define FOFB_RESULT_TOO_FAR 10
#define FOFB_RESULT_BUSY 11
#define FOFB_RESULT_INTERRUPTED 12
#define FOFB_RESULT_INHIBITED 13
#define FOFB_RESULT_TOO_MANY_MASKED 14
#define FOFB_RESULT_NOT_CLOSED 15
#define FOFB_RESULT_BPM_MASKED 16 /* (3) in place of TOO_MANY_MASKED, and with a FAR_BPM */
#define FOFB_RESULT_BPM_FROZEN 17
#define FOFB_RESULT_BPM_STALE 18
#define FOFB_RESULT_OTHER_DECIMATION 19

#define FOFB_TRIP_NONE 0
#define FOFB_TRIP_BPM 1
#define FOFB_TRIP_CORRECTOR 2
#define FOFB_TRIP_FROZEN 3 /* (2) */
#define FOFB_TRIP_JUMP 4
#define FOFB_TRIP_TOO_MANY 5
#define FOFB_TRIP_OSCILLATION 6
#define FOFB_TRIP_SATURATION 7
#define FOFB_TRIP_INHIBIT 8
#define FOFB_TRIP_CORRECTION 9 /* (3) */
#define FOFB_TRIP_STALE 10
#define FOFB_TRIP_TIMING 11

#endif
