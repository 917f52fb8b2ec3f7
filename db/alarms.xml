<?xml version="1.0" encoding="UTF-8"?>
<!-- Written by `fofb-ioc generate` from the PV table; do not edit. -->
<config name="FOFB">
  <component name="Service">
    <pv name="DEMO:ALARM:STREAM">
      <description>Orbit feedback, service: What is wrong with the stream</description>
      <enabled>true</enabled>
      <latching>true</latching>
      <annunciating>false</annunciating>
      <delay>5</delay>
      <guidance>
        <title>What to do</title>
        <details>The feedback itself is not affected. Check the FA archiver and the network to it. The IOC reconnects by itself. If devices give only zeros, see that the archiver is fed their ids, or switch them off.</details>
      </guidance>
    </pv>
    <pv name="DEMO:ALARM:INTERNAL">
      <description>Orbit feedback, service: Which part of the IOC has failed</description>
      <enabled>true</enabled>
      <latching>true</latching>
      <annunciating>false</annunciating>
      <delay>5</delay>
      <guidance>
        <title>What to do</title>
        <details>The IOC has met a fault in its own code, and has started that part again. The loop and the DSP's trips are not affected. The alarm clears after 10 s without another failure. If it stays, that part is not working: restart the IOC, and report what it logged.</details>
      </guidance>
    </pv>
    <pv name="DEMO:ALARM:RELOAD">
      <description>Orbit feedback, service: Why the last reload was not done</description>
      <enabled>true</enabled>
      <latching>true</latching>
      <annunciating>false</annunciating>
      <delay>5</delay>
      <guidance>
        <title>What to do</title>
        <details>If it is undecided, wait for the link to the DSP. If it was refused, the earlier gains still run. Mend the matrix file and press RELOAD. If the new matrix is right, COMPUTE, look at the figures, and LOAD.</details>
      </guidance>
    </pv>
    <pv name="DEMO:ALARM:PERMIT">
      <description>Orbit feedback, service: Why there is no permit</description>
      <enabled>true</enabled>
      <latching>true</latching>
      <annunciating>false</annunciating>
      <delay>5</delay>
      <guidance>
        <title>What to do</title>
        <details>The IOC opens the loop, and keeps it open. When the beam, or the permit's PV, is back, close the loop again.</details>
      </guidance>
    </pv>
    <pv name="DEMO:ALARM:COMPUTE">
      <description>Orbit feedback, service: Why a computation was stopped</description>
      <enabled>true</enabled>
      <latching>true</latching>
      <annunciating>false</annunciating>
      <delay>5</delay>
      <guidance>
        <title>What to do</title>
        <details>The loop is not affected. Check that the matrix file's disk answers, and that the host has a processor to spare. The next computation that finishes clears this alarm.</details>
      </guidance>
    </pv>
    <pv name="DEMO:ALARM:STORE">
      <description>Orbit feedback, service: Why nothing can be recorded</description>
      <enabled>true</enabled>
      <latching>true</latching>
      <annunciating>false</annunciating>
      <delay>5</delay>
      <guidance>
        <title>What to do</title>
        <details>A running loop is not affected, and can be opened and closed. Free some disk space under state_dir; until then settings and loads may be refused. If the store was corrupt, move the file named in the alarm elsewhere and keep it.</details>
      </guidance>
    </pv>
    <pv name="DEMO:HEARTBEAT">
      <description>Orbit feedback, service: Counts seconds</description>
      <enabled>true</enabled>
      <latching>true</latching>
      <annunciating>false</annunciating>
      <delay>5</delay>
      <guidance>
        <title>What to do</title>
        <details>If it is disconnected the IOC is down. The DSP keeps the loop as it was, with its trips but without the permit. Restart the IOC: it takes up what it finds.</details>
      </guidance>
    </pv>
  </component>
  <component name="Plane X">
    <pv name="DEMO:X:ALARM:GAINS">
      <description>Orbit feedback, plane x: What is amiss with the running gains</description>
      <enabled>true</enabled>
      <latching>true</latching>
      <annunciating>false</annunciating>
      <delay>5</delay>
      <guidance>
        <title>What to do</title>
        <details>The DSP runs gains that the store has no record of, or could not be given its last ones. Check the readbacks, then COMPUTE and LOAD, or ROLLBACK.</details>
      </guidance>
    </pv>
    <pv name="DEMO:X:ALARM:TRIP">
      <description>Orbit feedback, plane x: The device and cause of a trip</description>
      <enabled>true</enabled>
      <latching>true</latching>
      <annunciating>true</annunciating>
      <delay>0</delay>
      <guidance>
        <title>What to do</title>
        <details>The DSP has stopped the feedback, and zeroed or held its outputs as on_trip says. TRIP:ADVICE gives the way back, and fofb report draws the file in POSTMORTEM.</details>
      </guidance>
      <guidance>
        <title>The orbit passed its limit</title>
        <details>Check whether the named BPM moved alone or with the whole beam.
1. Something kicks the beam harder than the loop can correct. Many BPMs move together, and the motion goes on after the trip or is a single kick. Stop what kicks the beam; press RESET; write Closed to LOOP.
2. Gains that were loaded lately are unstable. The page shows an oscillation that grew, and a LOAD or a RELOAD among the last commands. Press ROLLBACK; press RESET; write Closed to LOOP.
3. The ring has changed, so that the gains are no longer stable. The page shows an oscillation that grew, with gains that used to work. Halve BW; halve BW:SLOW; press COMPUTE; press LOAD; press RESET; write Closed to LOOP; measure the ring when you can.
4. The BPM has failed. Its reading is still unlike its neighbours'. Add the named BPM to BPM:OFF; press COMPUTE; press LOAD; press RESET; write Closed to LOOP.</details>
      </guidance>
      <guidance>
        <title>A current reached its limit</title>
        <details>Check the supply of the named corrector, and its current in COR:SETPOINT.
1. The slow feedback has left the corrector no room. Its current in COR:SETPOINT is near the limit. Have the slow feedback lower the current of the named corrector; press RESET; write Closed to LOOP.
2. A corrector does not act, so the loop has wound it up. Its current ran away while an error of the orbit remained, and ALARM:DEVICE may name it. Press RESET; write Open to LOOP to ramp out any held currents; add the faulty ones to COR:OFF; press COMPUTE; press LOAD; write Closed to LOOP.
3. The orbit has really drifted further than the loop may correct. The currents grew while the orbit stayed on its reference, and the orbit moves away once they are out. ALARM:DEVICE may name a sound corrector beside the drift's source. Press RESET; write Open to LOOP to ramp out any held currents; correct the orbit with the slow correction; write Closed to LOOP.</details>
      </guidance>
      <guidance>
        <title>A BPM froze</title>
        <details>Check that there is beam, and that the named BPM follows it.
1. The BPM has failed. Its reading is still unlike its neighbours'. Add the named BPM to BPM:OFF; press COMPUTE; press LOAD; press RESET; write Closed to LOOP.
2. The fault has passed, or has been repaired. The reading is back where it was, and follows the beam. Press RESET; press BPM:UNMASK; write Closed to LOOP.
3. The beam was lost, or the BPMs' common clock or network failed. Many readings stopped or faded together. Wait until there is beam and the BPMs follow it; press RESET; press BPM:UNMASK; write Closed to LOOP.</details>
      </guidance>
      <guidance>
        <title>A BPM jumped</title>
        <details>Check the cables and the electronics of the named BPM.
1. The BPM has failed. Its reading is still unlike its neighbours'. Add the named BPM to BPM:OFF; press COMPUTE; press LOAD; press RESET; write Closed to LOOP.
2. The fault has passed, or has been repaired. The reading is back where it was, and follows the beam. Press RESET; press BPM:UNMASK; write Closed to LOOP.</details>
      </guidance>
      <guidance>
        <title>Too many BPMs were bad</title>
        <details>Check that there is beam, and what the bad BPMs have in common.
1. The beam was lost, or the BPMs' common clock or network failed. Many readings stopped or faded together. Wait until there is beam and the BPMs follow it; press RESET; press BPM:UNMASK; write Closed to LOOP.
2. Several BPMs have failed. The others follow the beam. The page lists those that were masked or still. Add the faulty ones to BPM:OFF; press COMPUTE; press LOAD; press RESET; write Closed to LOOP.</details>
      </guidance>
      <guidance>
        <title>The orbit oscillated</title>
        <details>Check whether the oscillation stopped with the loop.
1. Gains that were loaded lately are unstable. The page shows an oscillation that grew, and a LOAD or a RELOAD among the last commands. Press ROLLBACK; press RESET; write Closed to LOOP.
2. The ring has changed, so that the gains are no longer stable. The page shows an oscillation that grew, with gains that used to work. Halve BW; halve BW:SLOW; press COMPUTE; press LOAD; press RESET; write Closed to LOOP; measure the ring when you can.
3. Something kicks the beam harder than the loop can correct. Many BPMs move together, and the motion goes on after the trip or is a single kick. Stop what kicks the beam; press RESET; write Closed to LOOP.</details>
      </guidance>
      <guidance>
        <title>An output stayed at its clip</title>
        <details>Check the supply of the named corrector, and whether the orbit has drifted.
1. The orbit has really drifted further than the loop may correct. The currents grew while the orbit stayed on its reference, and the orbit moves away once they are out. ALARM:DEVICE may name a sound corrector beside the drift's source. Press RESET; write Open to LOOP to ramp out any held currents; correct the orbit with the slow correction; write Closed to LOOP.
2. A corrector does not act, so the loop has wound it up. Its current ran away while an error of the orbit remained, and ALARM:DEVICE may name it. Press RESET; write Open to LOOP to ramp out any held currents; add the faulty ones to COR:OFF; press COMPUTE; press LOAD; write Closed to LOOP.</details>
      </guidance>
      <guidance>
        <title>The enable line went low</title>
        <details>Check what drives the enable line.
1. An interlock, or a person, has cut the outputs off from the magnets. Closing is refused for as long as the line is low. Restore the enable line; press RESET; write Closed to LOOP.</details>
      </guidance>
      <guidance>
        <title>The correction passed its limit</title>
        <details>Check that the BPMs' data are live, and look at ALARM:DEVICE.
1. The BPMs' data have stopped following the beam. Many readings repeat, or stay as they were while the currents run away. Restore the BPMs' data; press RESET; write Open to LOOP to ramp out any held currents; wait for two seconds; write Closed to LOOP.
2. A corrector does not act, so the loop has wound it up. Its current ran away while an error of the orbit remained, and ALARM:DEVICE may name it. Press RESET; write Open to LOOP to ramp out any held currents; add the faulty ones to COR:OFF; press COMPUTE; press LOAD; write Closed to LOOP.
3. The orbit has really drifted further than the loop may correct. The currents grew while the orbit stayed on its reference, and the orbit moves away once they are out. ALARM:DEVICE may name a sound corrector beside the drift's source. Press RESET; write Open to LOOP to ramp out any held currents; correct the orbit with the slow correction; write Closed to LOOP.</details>
      </guidance>
      <guidance>
        <title>A BPM replayed a stale buffer</title>
        <details>Check whether only the named BPM repeats itself, or all the BPMs do.
1. The BPMs' data have stopped following the beam. Many readings repeat, or stay as they were while the currents run away. Restore the BPMs' data; press RESET; write Open to LOOP to ramp out any held currents; wait for two seconds; write Closed to LOOP.
2. One BPM's electronics are stuck. The page lists no other BPM as repeating. Press RESET; write Open to LOOP to ramp out any held currents; add the named BPM to BPM:OFF; press COMPUTE; press LOAD; wait for two seconds; write Closed to LOOP.</details>
      </guidance>
      <guidance>
        <title>The DSP fell behind</title>
        <details>Check DSP:LOAD and DSP:OVERRUNS, and with fofb analyse that the design fits the card.
1. A lane or the control core did not finish its work in time. A design that fits only just may be late now and then. A hung core stays so. Wait until ALARM:TIMING clears, or else restart the DSP; press RESET; write Closed to LOOP.</details>
      </guidance>
    </pv>
    <pv name="DEMO:X:ALARM:CORRECTION">
      <description>Orbit feedback, plane x: That correction_limit_um stopped it</description>
      <enabled>true</enabled>
      <latching>true</latching>
      <annunciating>false</annunciating>
      <delay>5</delay>
      <guidance>
        <title>What to do</title>
        <details>The readings are a stale buffer, or the loop's own currents moved the beam further than was asked. TRIP:ADVICE gives the way back.</details>
      </guidance>
      <guidance>
        <title>The correction passed its limit</title>
        <details>Check that the BPMs' data are live, and look at ALARM:DEVICE.
1. The BPMs' data have stopped following the beam. Many readings repeat, or stay as they were while the currents run away. Restore the BPMs' data; press RESET; write Open to LOOP to ramp out any held currents; wait for two seconds; write Closed to LOOP.
2. A corrector does not act, so the loop has wound it up. Its current ran away while an error of the orbit remained, and ALARM:DEVICE may name it. Press RESET; write Open to LOOP to ramp out any held currents; add the faulty ones to COR:OFF; press COMPUTE; press LOAD; write Closed to LOOP.
3. The orbit has really drifted further than the loop may correct. The currents grew while the orbit stayed on its reference, and the orbit moves away once they are out. ALARM:DEVICE may name a sound corrector beside the drift's source. Press RESET; write Open to LOOP to ramp out any held currents; correct the orbit with the slow correction; write Closed to LOOP.</details>
      </guidance>
      <guidance>
        <title>A BPM replayed a stale buffer</title>
        <details>Check whether only the named BPM repeats itself, or all the BPMs do.
1. The BPMs' data have stopped following the beam. Many readings repeat, or stay as they were while the currents run away. Restore the BPMs' data; press RESET; write Open to LOOP to ramp out any held currents; wait for two seconds; write Closed to LOOP.
2. One BPM's electronics are stuck. The page lists no other BPM as repeating. Press RESET; write Open to LOOP to ramp out any held currents; add the named BPM to BPM:OFF; press COMPUTE; press LOAD; wait for two seconds; write Closed to LOOP.</details>
      </guidance>
    </pv>
    <pv name="DEMO:X:ALARM:BPM">
      <description>Orbit feedback, plane x: Which BPMs are masked, and why</description>
      <enabled>true</enabled>
      <latching>true</latching>
      <annunciating>false</annunciating>
      <delay>5</delay>
      <guidance>
        <title>What to do</title>
        <details>The loop goes on without these BPMs, so the orbit there is not held. If they have recovered, write BPM:UNMASK. If not, list them in BPM:OFF, COMPUTE and LOAD; the loop can stay closed.</details>
      </guidance>
    </pv>
    <pv name="DEMO:X:ALARM:HELD">
      <description>Orbit feedback, plane x: That the currents are held</description>
      <enabled>true</enabled>
      <latching>true</latching>
      <annunciating>false</annunciating>
      <delay>5</delay>
      <guidance>
        <title>What to do</title>
        <details>The orbit is drifting uncorrected. Write Closed to LOOP to resume, or Open to ramp the currents out.</details>
      </guidance>
    </pv>
    <pv name="DEMO:X:ALARM:DEVICE">
      <description>Orbit feedback, plane x: Devices that drift or do not act</description>
      <enabled>true</enabled>
      <latching>true</latching>
      <annunciating>false</annunciating>
      <delay>5</delay>
      <guidance>
        <title>What to do</title>
        <details>The loop follows a BPM that drifts, and winds up a dead corrector. Switch the device off, COMPUTE and LOAD. Then COR:RELEASE, before a corrector is repaired.</details>
      </guidance>
    </pv>
    <pv name="DEMO:X:ALARM:REF">
      <description>Orbit feedback, plane x: Why the reference is not reached</description>
      <enabled>true</enabled>
      <latching>true</latching>
      <annunciating>false</annunciating>
      <delay>5</delay>
      <guidance>
        <title>What to do</title>
        <details>The correctors in use cannot make that orbit, and the beam waits part of the way. Write the earlier REF again.</details>
      </guidance>
    </pv>
    <pv name="DEMO:X:ALARM:PAUSES">
      <description>Orbit feedback, plane x: That the loop pauses too often</description>
      <enabled>true</enabled>
      <latching>true</latching>
      <annunciating>false</annunciating>
      <delay>5</delay>
      <guidance>
        <title>What to do</title>
        <details>The loop may be unstable at a high frequency: ROLLBACK. If something else keeps kicking the beam, raise jump_um.</details>
      </guidance>
    </pv>
    <pv name="DEMO:X:ALARM:TIMING">
      <description>Orbit feedback, plane x: That the DSP has overrun lately</description>
      <enabled>true</enabled>
      <latching>true</latching>
      <annunciating>false</annunciating>
      <delay>5</delay>
      <guidance>
        <title>What to do</title>
        <details>Late outputs add delay, and a late core trips the loop. If DSP:LOAD is near 100 %, fofb analyse says which cores and slow_decimation would fit. If not, look for lost frames. If DSP:OVERRUNS counts every sample, a core has hung and its correctors keep their currents: restart the DSP.</details>
      </guidance>
    </pv>
    <pv name="DEMO:X:ALARM:FIRMWARE">
      <description>Orbit feedback, plane x: Protections that the firmware lacks</description>
      <enabled>true</enabled>
      <latching>true</latching>
      <annunciating>false</annunciating>
      <delay>5</delay>
      <guidance>
        <title>What to do</title>
        <details>The configuration turns on protections that the DSP's firmware is too old for, so the loop runs without them. Rebuild the firmware with this release's runtime, or take those keys out until then.</details>
      </guidance>
    </pv>
    <pv name="DEMO:X:ALARM:LOOP">
      <description>Orbit feedback, plane x: Why the loop is open, unasked</description>
      <enabled>true</enabled>
      <latching>true</latching>
      <annunciating>false</annunciating>
      <delay>5</delay>
      <guidance>
        <title>What to do</title>
        <details>The beam has no fast feedback. TRIP:ADVICE gives the way back. To leave the loop open and clear this alarm, write Open to LOOP.</details>
      </guidance>
      <guidance>
        <title>The permit was lost</title>
        <details>Check that there is beam, and that the permit's PV is connected.
1. The beam was lost, or the permit's PV stopped answering. ALARM:PERMIT says which, for as long as it lasts. Wait until PERMIT reads Yes; write Closed to LOOP.</details>
      </guidance>
      <guidance>
        <title>The DSP restarted</title>
        <details>Check the card's power and its log.
1. The card lost its power, or its firmware was started again. The IOC gives it its gains back, and ALARM:GAINS says if it cannot. Wait until MESSAGE says that the DSP has its gains back; write Closed to LOOP.</details>
      </guidance>
      <guidance>
        <title>The loop was found open</title>
        <details>Check that nothing else commands the DSP.
1. Another program opened the loop, or this IOC did just before it died. ALARM:DSP says if another IOC is on the card. Stop the other program, if there is one; write Closed to LOOP.</details>
      </guidance>
    </pv>
    <pv name="DEMO:X:ALARM:DSP">
      <description>Orbit feedback, plane x: Why the DSP cannot be driven</description>
      <enabled>true</enabled>
      <latching>true</latching>
      <annunciating>false</annunciating>
      <delay>5</delay>
      <guidance>
        <title>What to do</title>
        <details>The IOC cannot see or command the loop. Check the card, its link, and that no other IOC is on it. A DSP that restarts gets its gains back, with the loop open. If its ring is not the configuration's, only Open, HOLD and RESET work.</details>
      </guidance>
    </pv>
    <pv name="DEMO:X:IBM:MEAN">
      <description>Orbit feedback, plane x: Mean IBM of the controlled BPMs</description>
      <enabled>true</enabled>
      <latching>true</latching>
      <annunciating>false</annunciating>
      <delay>5</delay>
      <guidance>
        <title>What to do</title>
        <details>The beam moves more than it should. Check that the loop is closed, then look for new lines in the ASD. INVALID means that no spectra are coming, or only zeros.</details>
      </guidance>
    </pv>
    <pv name="DEMO:X:IBM:WORST">
      <description>Orbit feedback, plane x: Largest IBM of a controlled BPM</description>
      <enabled>true</enabled>
      <latching>true</latching>
      <annunciating>false</annunciating>
      <delay>5</delay>
      <guidance>
        <title>What to do</title>
        <details>Choose the BPM in IBM:WORST:BPM and look at its ASD. If its neighbours are quiet, suspect the BPM itself.</details>
      </guidance>
    </pv>
    <pv name="DEMO:X:HEADROOM:SLOW">
      <description>Orbit feedback, plane x: Least margin of a slow corrector</description>
      <enabled>true</enabled>
      <latching>true</latching>
      <annunciating>false</annunciating>
      <delay>5</delay>
      <guidance>
        <title>What to do</title>
        <details>Lower the current of the corrector in HEADROOM:SLOW:COR.</details>
      </guidance>
    </pv>
    <pv name="DEMO:X:HEADROOM:FAST">
      <description>Orbit feedback, plane x: Least margin of a fast corrector</description>
      <enabled>true</enabled>
      <latching>true</latching>
      <annunciating>false</annunciating>
      <delay>5</delay>
      <guidance>
        <title>What to do</title>
        <details>Lower the current of the corrector in HEADROOM:FAST:COR.</details>
      </guidance>
    </pv>
    <pv name="DEMO:X:BEAMLINE:ID1:FRACTION">
      <description>Orbit feedback, plane x, ID1: Larger share of size or divergence</description>
      <enabled>true</enabled>
      <latching>true</latching>
      <annunciating>false</annunciating>
      <delay>5</delay>
      <guidance>
        <title>What to do</title>
        <details>This beamline's source moves too much. Act as for IBM:MEAN.</details>
      </guidance>
    </pv>
    <pv name="DEMO:X:BEAMLINE:ID2:FRACTION">
      <description>Orbit feedback, plane x, ID2: Larger share of size or divergence</description>
      <enabled>true</enabled>
      <latching>true</latching>
      <annunciating>false</annunciating>
      <delay>5</delay>
      <guidance>
        <title>What to do</title>
        <details>This beamline's source moves too much. Act as for IBM:MEAN.</details>
      </guidance>
    </pv>
  </component>
  <component name="Plane Y">
    <pv name="DEMO:Y:ALARM:GAINS">
      <description>Orbit feedback, plane y: What is amiss with the running gains</description>
      <enabled>true</enabled>
      <latching>true</latching>
      <annunciating>false</annunciating>
      <delay>5</delay>
      <guidance>
        <title>What to do</title>
        <details>The DSP runs gains that the store has no record of, or could not be given its last ones. Check the readbacks, then COMPUTE and LOAD, or ROLLBACK.</details>
      </guidance>
    </pv>
    <pv name="DEMO:Y:ALARM:TRIP">
      <description>Orbit feedback, plane y: The device and cause of a trip</description>
      <enabled>true</enabled>
      <latching>true</latching>
      <annunciating>true</annunciating>
      <delay>0</delay>
      <guidance>
        <title>What to do</title>
        <details>The DSP has stopped the feedback, and zeroed or held its outputs as on_trip says. TRIP:ADVICE gives the way back, and fofb report draws the file in POSTMORTEM.</details>
      </guidance>
      <guidance>
        <title>The orbit passed its limit</title>
        <details>Check whether the named BPM moved alone or with the whole beam.
1. Something kicks the beam harder than the loop can correct. Many BPMs move together, and the motion goes on after the trip or is a single kick. Stop what kicks the beam; press RESET; write Closed to LOOP.
2. Gains that were loaded lately are unstable. The page shows an oscillation that grew, and a LOAD or a RELOAD among the last commands. Press ROLLBACK; press RESET; write Closed to LOOP.
3. The ring has changed, so that the gains are no longer stable. The page shows an oscillation that grew, with gains that used to work. Halve BW; halve BW:SLOW; press COMPUTE; press LOAD; press RESET; write Closed to LOOP; measure the ring when you can.
4. The BPM has failed. Its reading is still unlike its neighbours'. Add the named BPM to BPM:OFF; press COMPUTE; press LOAD; press RESET; write Closed to LOOP.</details>
      </guidance>
      <guidance>
        <title>A current reached its limit</title>
        <details>Check the supply of the named corrector, and its current in COR:SETPOINT.
1. The slow feedback has left the corrector no room. Its current in COR:SETPOINT is near the limit. Have the slow feedback lower the current of the named corrector; press RESET; write Closed to LOOP.
2. A corrector does not act, so the loop has wound it up. Its current ran away while an error of the orbit remained, and ALARM:DEVICE may name it. Press RESET; write Open to LOOP to ramp out any held currents; add the faulty ones to COR:OFF; press COMPUTE; press LOAD; write Closed to LOOP.
3. The orbit has really drifted further than the loop may correct. The currents grew while the orbit stayed on its reference, and the orbit moves away once they are out. ALARM:DEVICE may name a sound corrector beside the drift's source. Press RESET; write Open to LOOP to ramp out any held currents; correct the orbit with the slow correction; write Closed to LOOP.</details>
      </guidance>
      <guidance>
        <title>A BPM froze</title>
        <details>Check that there is beam, and that the named BPM follows it.
1. The BPM has failed. Its reading is still unlike its neighbours'. Add the named BPM to BPM:OFF; press COMPUTE; press LOAD; press RESET; write Closed to LOOP.
2. The fault has passed, or has been repaired. The reading is back where it was, and follows the beam. Press RESET; press BPM:UNMASK; write Closed to LOOP.
3. The beam was lost, or the BPMs' common clock or network failed. Many readings stopped or faded together. Wait until there is beam and the BPMs follow it; press RESET; press BPM:UNMASK; write Closed to LOOP.</details>
      </guidance>
      <guidance>
        <title>A BPM jumped</title>
        <details>Check the cables and the electronics of the named BPM.
1. The BPM has failed. Its reading is still unlike its neighbours'. Add the named BPM to BPM:OFF; press COMPUTE; press LOAD; press RESET; write Closed to LOOP.
2. The fault has passed, or has been repaired. The reading is back where it was, and follows the beam. Press RESET; press BPM:UNMASK; write Closed to LOOP.</details>
      </guidance>
      <guidance>
        <title>Too many BPMs were bad</title>
        <details>Check that there is beam, and what the bad BPMs have in common.
1. The beam was lost, or the BPMs' common clock or network failed. Many readings stopped or faded together. Wait until there is beam and the BPMs follow it; press RESET; press BPM:UNMASK; write Closed to LOOP.
2. Several BPMs have failed. The others follow the beam. The page lists those that were masked or still. Add the faulty ones to BPM:OFF; press COMPUTE; press LOAD; press RESET; write Closed to LOOP.</details>
      </guidance>
      <guidance>
        <title>The orbit oscillated</title>
        <details>Check whether the oscillation stopped with the loop.
1. Gains that were loaded lately are unstable. The page shows an oscillation that grew, and a LOAD or a RELOAD among the last commands. Press ROLLBACK; press RESET; write Closed to LOOP.
2. The ring has changed, so that the gains are no longer stable. The page shows an oscillation that grew, with gains that used to work. Halve BW; halve BW:SLOW; press COMPUTE; press LOAD; press RESET; write Closed to LOOP; measure the ring when you can.
3. Something kicks the beam harder than the loop can correct. Many BPMs move together, and the motion goes on after the trip or is a single kick. Stop what kicks the beam; press RESET; write Closed to LOOP.</details>
      </guidance>
      <guidance>
        <title>An output stayed at its clip</title>
        <details>Check the supply of the named corrector, and whether the orbit has drifted.
1. The orbit has really drifted further than the loop may correct. The currents grew while the orbit stayed on its reference, and the orbit moves away once they are out. ALARM:DEVICE may name a sound corrector beside the drift's source. Press RESET; write Open to LOOP to ramp out any held currents; correct the orbit with the slow correction; write Closed to LOOP.
2. A corrector does not act, so the loop has wound it up. Its current ran away while an error of the orbit remained, and ALARM:DEVICE may name it. Press RESET; write Open to LOOP to ramp out any held currents; add the faulty ones to COR:OFF; press COMPUTE; press LOAD; write Closed to LOOP.</details>
      </guidance>
      <guidance>
        <title>The enable line went low</title>
        <details>Check what drives the enable line.
1. An interlock, or a person, has cut the outputs off from the magnets. Closing is refused for as long as the line is low. Restore the enable line; press RESET; write Closed to LOOP.</details>
      </guidance>
      <guidance>
        <title>The correction passed its limit</title>
        <details>Check that the BPMs' data are live, and look at ALARM:DEVICE.
1. The BPMs' data have stopped following the beam. Many readings repeat, or stay as they were while the currents run away. Restore the BPMs' data; press RESET; write Open to LOOP to ramp out any held currents; wait for two seconds; write Closed to LOOP.
2. A corrector does not act, so the loop has wound it up. Its current ran away while an error of the orbit remained, and ALARM:DEVICE may name it. Press RESET; write Open to LOOP to ramp out any held currents; add the faulty ones to COR:OFF; press COMPUTE; press LOAD; write Closed to LOOP.
3. The orbit has really drifted further than the loop may correct. The currents grew while the orbit stayed on its reference, and the orbit moves away once they are out. ALARM:DEVICE may name a sound corrector beside the drift's source. Press RESET; write Open to LOOP to ramp out any held currents; correct the orbit with the slow correction; write Closed to LOOP.</details>
      </guidance>
      <guidance>
        <title>A BPM replayed a stale buffer</title>
        <details>Check whether only the named BPM repeats itself, or all the BPMs do.
1. The BPMs' data have stopped following the beam. Many readings repeat, or stay as they were while the currents run away. Restore the BPMs' data; press RESET; write Open to LOOP to ramp out any held currents; wait for two seconds; write Closed to LOOP.
2. One BPM's electronics are stuck. The page lists no other BPM as repeating. Press RESET; write Open to LOOP to ramp out any held currents; add the named BPM to BPM:OFF; press COMPUTE; press LOAD; wait for two seconds; write Closed to LOOP.</details>
      </guidance>
      <guidance>
        <title>The DSP fell behind</title>
        <details>Check DSP:LOAD and DSP:OVERRUNS, and with fofb analyse that the design fits the card.
1. A lane or the control core did not finish its work in time. A design that fits only just may be late now and then. A hung core stays so. Wait until ALARM:TIMING clears, or else restart the DSP; press RESET; write Closed to LOOP.</details>
      </guidance>
    </pv>
    <pv name="DEMO:Y:ALARM:CORRECTION">
      <description>Orbit feedback, plane y: That correction_limit_um stopped it</description>
      <enabled>true</enabled>
      <latching>true</latching>
      <annunciating>false</annunciating>
      <delay>5</delay>
      <guidance>
        <title>What to do</title>
        <details>The readings are a stale buffer, or the loop's own currents moved the beam further than was asked. TRIP:ADVICE gives the way back.</details>
      </guidance>
      <guidance>
        <title>The correction passed its limit</title>
        <details>Check that the BPMs' data are live, and look at ALARM:DEVICE.
1. The BPMs' data have stopped following the beam. Many readings repeat, or stay as they were while the currents run away. Restore the BPMs' data; press RESET; write Open to LOOP to ramp out any held currents; wait for two seconds; write Closed to LOOP.
2. A corrector does not act, so the loop has wound it up. Its current ran away while an error of the orbit remained, and ALARM:DEVICE may name it. Press RESET; write Open to LOOP to ramp out any held currents; add the faulty ones to COR:OFF; press COMPUTE; press LOAD; write Closed to LOOP.
3. The orbit has really drifted further than the loop may correct. The currents grew while the orbit stayed on its reference, and the orbit moves away once they are out. ALARM:DEVICE may name a sound corrector beside the drift's source. Press RESET; write Open to LOOP to ramp out any held currents; correct the orbit with the slow correction; write Closed to LOOP.</details>
      </guidance>
      <guidance>
        <title>A BPM replayed a stale buffer</title>
        <details>Check whether only the named BPM repeats itself, or all the BPMs do.
1. The BPMs' data have stopped following the beam. Many readings repeat, or stay as they were while the currents run away. Restore the BPMs' data; press RESET; write Open to LOOP to ramp out any held currents; wait for two seconds; write Closed to LOOP.
2. One BPM's electronics are stuck. The page lists no other BPM as repeating. Press RESET; write Open to LOOP to ramp out any held currents; add the named BPM to BPM:OFF; press COMPUTE; press LOAD; wait for two seconds; write Closed to LOOP.</details>
      </guidance>
    </pv>
    <pv name="DEMO:Y:ALARM:BPM">
      <description>Orbit feedback, plane y: Which BPMs are masked, and why</description>
      <enabled>true</enabled>
      <latching>true</latching>
      <annunciating>false</annunciating>
      <delay>5</delay>
      <guidance>
        <title>What to do</title>
        <details>The loop goes on without these BPMs, so the orbit there is not held. If they have recovered, write BPM:UNMASK. If not, list them in BPM:OFF, COMPUTE and LOAD; the loop can stay closed.</details>
      </guidance>
    </pv>
    <pv name="DEMO:Y:ALARM:HELD">
      <description>Orbit feedback, plane y: That the currents are held</description>
      <enabled>true</enabled>
      <latching>true</latching>
      <annunciating>false</annunciating>
      <delay>5</delay>
      <guidance>
        <title>What to do</title>
        <details>The orbit is drifting uncorrected. Write Closed to LOOP to resume, or Open to ramp the currents out.</details>
      </guidance>
    </pv>
    <pv name="DEMO:Y:ALARM:DEVICE">
      <description>Orbit feedback, plane y: Devices that drift or do not act</description>
      <enabled>true</enabled>
      <latching>true</latching>
      <annunciating>false</annunciating>
      <delay>5</delay>
      <guidance>
        <title>What to do</title>
        <details>The loop follows a BPM that drifts, and winds up a dead corrector. Switch the device off, COMPUTE and LOAD. Then COR:RELEASE, before a corrector is repaired.</details>
      </guidance>
    </pv>
    <pv name="DEMO:Y:ALARM:REF">
      <description>Orbit feedback, plane y: Why the reference is not reached</description>
      <enabled>true</enabled>
      <latching>true</latching>
      <annunciating>false</annunciating>
      <delay>5</delay>
      <guidance>
        <title>What to do</title>
        <details>The correctors in use cannot make that orbit, and the beam waits part of the way. Write the earlier REF again.</details>
      </guidance>
    </pv>
    <pv name="DEMO:Y:ALARM:PAUSES">
      <description>Orbit feedback, plane y: That the loop pauses too often</description>
      <enabled>true</enabled>
      <latching>true</latching>
      <annunciating>false</annunciating>
      <delay>5</delay>
      <guidance>
        <title>What to do</title>
        <details>The loop may be unstable at a high frequency: ROLLBACK. If something else keeps kicking the beam, raise jump_um.</details>
      </guidance>
    </pv>
    <pv name="DEMO:Y:ALARM:TIMING">
      <description>Orbit feedback, plane y: That the DSP has overrun lately</description>
      <enabled>true</enabled>
      <latching>true</latching>
      <annunciating>false</annunciating>
      <delay>5</delay>
      <guidance>
        <title>What to do</title>
        <details>Late outputs add delay, and a late core trips the loop. If DSP:LOAD is near 100 %, fofb analyse says which cores and slow_decimation would fit. If not, look for lost frames. If DSP:OVERRUNS counts every sample, a core has hung and its correctors keep their currents: restart the DSP.</details>
      </guidance>
    </pv>
    <pv name="DEMO:Y:ALARM:FIRMWARE">
      <description>Orbit feedback, plane y: Protections that the firmware lacks</description>
      <enabled>true</enabled>
      <latching>true</latching>
      <annunciating>false</annunciating>
      <delay>5</delay>
      <guidance>
        <title>What to do</title>
        <details>The configuration turns on protections that the DSP's firmware is too old for, so the loop runs without them. Rebuild the firmware with this release's runtime, or take those keys out until then.</details>
      </guidance>
    </pv>
    <pv name="DEMO:Y:ALARM:LOOP">
      <description>Orbit feedback, plane y: Why the loop is open, unasked</description>
      <enabled>true</enabled>
      <latching>true</latching>
      <annunciating>false</annunciating>
      <delay>5</delay>
      <guidance>
        <title>What to do</title>
        <details>The beam has no fast feedback. TRIP:ADVICE gives the way back. To leave the loop open and clear this alarm, write Open to LOOP.</details>
      </guidance>
      <guidance>
        <title>The permit was lost</title>
        <details>Check that there is beam, and that the permit's PV is connected.
1. The beam was lost, or the permit's PV stopped answering. ALARM:PERMIT says which, for as long as it lasts. Wait until PERMIT reads Yes; write Closed to LOOP.</details>
      </guidance>
      <guidance>
        <title>The DSP restarted</title>
        <details>Check the card's power and its log.
1. The card lost its power, or its firmware was started again. The IOC gives it its gains back, and ALARM:GAINS says if it cannot. Wait until MESSAGE says that the DSP has its gains back; write Closed to LOOP.</details>
      </guidance>
      <guidance>
        <title>The loop was found open</title>
        <details>Check that nothing else commands the DSP.
1. Another program opened the loop, or this IOC did just before it died. ALARM:DSP says if another IOC is on the card. Stop the other program, if there is one; write Closed to LOOP.</details>
      </guidance>
    </pv>
    <pv name="DEMO:Y:ALARM:DSP">
      <description>Orbit feedback, plane y: Why the DSP cannot be driven</description>
      <enabled>true</enabled>
      <latching>true</latching>
      <annunciating>false</annunciating>
      <delay>5</delay>
      <guidance>
        <title>What to do</title>
        <details>The IOC cannot see or command the loop. Check the card, its link, and that no other IOC is on it. A DSP that restarts gets its gains back, with the loop open. If its ring is not the configuration's, only Open, HOLD and RESET work.</details>
      </guidance>
    </pv>
    <pv name="DEMO:Y:IBM:MEAN">
      <description>Orbit feedback, plane y: Mean IBM of the controlled BPMs</description>
      <enabled>true</enabled>
      <latching>true</latching>
      <annunciating>false</annunciating>
      <delay>5</delay>
      <guidance>
        <title>What to do</title>
        <details>The beam moves more than it should. Check that the loop is closed, then look for new lines in the ASD. INVALID means that no spectra are coming, or only zeros.</details>
      </guidance>
    </pv>
    <pv name="DEMO:Y:IBM:WORST">
      <description>Orbit feedback, plane y: Largest IBM of a controlled BPM</description>
      <enabled>true</enabled>
      <latching>true</latching>
      <annunciating>false</annunciating>
      <delay>5</delay>
      <guidance>
        <title>What to do</title>
        <details>Choose the BPM in IBM:WORST:BPM and look at its ASD. If its neighbours are quiet, suspect the BPM itself.</details>
      </guidance>
    </pv>
    <pv name="DEMO:Y:HEADROOM:SLOW">
      <description>Orbit feedback, plane y: Least margin of a slow corrector</description>
      <enabled>true</enabled>
      <latching>true</latching>
      <annunciating>false</annunciating>
      <delay>5</delay>
      <guidance>
        <title>What to do</title>
        <details>Lower the current of the corrector in HEADROOM:SLOW:COR.</details>
      </guidance>
    </pv>
    <pv name="DEMO:Y:HEADROOM:FAST">
      <description>Orbit feedback, plane y: Least margin of a fast corrector</description>
      <enabled>true</enabled>
      <latching>true</latching>
      <annunciating>false</annunciating>
      <delay>5</delay>
      <guidance>
        <title>What to do</title>
        <details>Lower the current of the corrector in HEADROOM:FAST:COR.</details>
      </guidance>
    </pv>
    <pv name="DEMO:Y:BEAMLINE:ID1:FRACTION">
      <description>Orbit feedback, plane y, ID1: Larger share of size or divergence</description>
      <enabled>true</enabled>
      <latching>true</latching>
      <annunciating>false</annunciating>
      <delay>5</delay>
      <guidance>
        <title>What to do</title>
        <details>This beamline's source moves too much. Act as for IBM:MEAN.</details>
      </guidance>
    </pv>
    <pv name="DEMO:Y:BEAMLINE:ID2:FRACTION">
      <description>Orbit feedback, plane y, ID2: Larger share of size or divergence</description>
      <enabled>true</enabled>
      <latching>true</latching>
      <annunciating>false</annunciating>
      <delay>5</delay>
      <guidance>
        <title>What to do</title>
        <details>This beamline's source moves too much. Act as for IBM:MEAN.</details>
      </guidance>
    </pv>
  </component>
</config>
