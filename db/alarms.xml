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
        <details>The IOC is not getting good data from the FA archiver, so the spectra are missing or incomplete. The feedback itself is not affected. Check the FA archiver and the network to it. The IOC reconnects by itself. If the alarm names devices that give only zeros, check that the archiver is fed their ids, or switch those devices off.</details>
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
        <details>The IOC has met a fault in its own code, and has restarted the part that the alarm names. The loop and the DSP's trips are not affected. The alarm clears after 10 s without another failure. If the alarm stays, that part is not working: restart the IOC, and report what it logged.</details>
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
        <details>The last shift-start reload was refused, or its outcome is not yet known. If the alarm says that the reload is undecided, wait for the link to the DSP to come back. If the reload was refused, the earlier gains still run. Mend the matrix file, and press RELOAD. If the new matrix is right as it is, press COMPUTE, check the candidate's figures, and press LOAD.</details>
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
        <details>The permit's PV, which is usually the beam current, is too low or cannot be read. The IOC opens the loop, and keeps it open. When the beam is back and PERMIT reads Yes, close the loop again.</details>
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
        <details>The IOC has stopped a computation that stalled or took too long. The loop is not affected. Check that the disk with the matrix file answers, and that the host has a processor to spare. The next computation that finishes clears this alarm.</details>
      </guidance>
    </pv>
    <pv name="DEMO:ALARM:STORE">
      <description>Orbit feedback, service: What is wrong with the store</description>
      <enabled>true</enabled>
      <latching>true</latching>
      <annunciating>false</annunciating>
      <delay>5</delay>
      <guidance>
        <title>What to do</title>
        <details>The IOC has a problem with its store, which is the file that keeps the settings, the gain sets and the audit trail. A running loop is not affected, and you can still open and close it. If the disk is full, free some space under state_dir. Until then, the IOC may refuse settings and loads. If the store was corrupt, move the file that the alarm names to another folder, and keep it.</details>
      </guidance>
    </pv>
    <pv name="DEMO:HEARTBEAT">
      <description>Orbit feedback, service: A count that rises once a second</description>
      <enabled>true</enabled>
      <latching>true</latching>
      <annunciating>false</annunciating>
      <delay>5</delay>
      <guidance>
        <title>What to do</title>
        <details>If this PV is disconnected, the IOC is down. The DSP keeps the loop as it was, and its own trips still protect the beam, but nothing watches the permit. Restart the IOC, which takes over the loop as it finds it.</details>
      </guidance>
    </pv>
  </component>
  <component name="Plane X">
    <pv name="DEMO:X:ALARM:GAINS">
      <description>Orbit feedback, plane x: What is wrong with the running gains</description>
      <enabled>true</enabled>
      <latching>true</latching>
      <annunciating>false</annunciating>
      <delay>5</delay>
      <guidance>
        <title>What to do</title>
        <details>Either the DSP runs gains of which the store has no record, or the IOC could not give the DSP its last gains back. Check the readbacks to see what is running. Then press COMPUTE and LOAD, or press ROLLBACK.</details>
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
        <details>The DSP has tripped: it has stopped the feedback to protect the beam. It has zeroed its outputs or is holding them, as the key on_trip says. Read TRIP:ADVICE for the steps that bring the loop back. To see what happened, run fofb report on the file that POSTMORTEM names.</details>
      </guidance>
      <guidance>
        <title>The orbit passed its limit</title>
        <details>Check whether the named BPM moved alone or with the whole beam.
1. Something kicks the beam harder than the loop can correct. Many BPMs move together, either in a single kick or in motion that goes on after the trip. Remove the disturbance; press RESET; write Closed to LOOP.
2. Gains that were loaded recently are unstable. The trip's page shows an oscillation that grew, and lists a LOAD or a RELOAD among the last commands. Press ROLLBACK; press RESET; write Closed to LOOP.
3. The ring has changed, so that the gains are no longer stable. The trip's page shows an oscillation that grew, though the same gains used to work. Halve BW; halve BW:SLOW; press COMPUTE; press LOAD; press RESET; write Closed to LOOP; measure the ring when you can.
4. The BPM has failed. Its reading still disagrees with those of its neighbours. Add the named BPM to BPM:OFF; press COMPUTE; press LOAD; press RESET; write Closed to LOOP.</details>
      </guidance>
      <guidance>
        <title>A current reached its limit</title>
        <details>Check the supply of the named corrector, and its current in COR:SETPOINT.
1. The slow feedback has used up the corrector's range. The corrector's current in COR:SETPOINT is near the limit. Have the slow feedback lower the current of the named corrector; press RESET; write Closed to LOOP.
2. A corrector has no effect on the beam, so the loop kept raising its current. That current grew while an orbit error remained. ALARM:DEVICE may name the corrector. Press RESET; write Open to LOOP to ramp any held currents to zero; add each faulty device to COR:OFF; press COMPUTE; press LOAD; write Closed to LOOP.
3. The orbit has really drifted further than the loop may correct. The currents grew while the orbit stayed on its reference, and the orbit moves away once they are removed. ALARM:DEVICE may wrongly name a healthy corrector near the drift's source. Press RESET; write Open to LOOP to ramp any held currents to zero; correct the orbit with the slow orbit correction; write Closed to LOOP.</details>
      </guidance>
      <guidance>
        <title>A BPM froze</title>
        <details>Check that there is beam, and that the named BPM follows it.
1. The BPM has failed. Its reading still disagrees with those of its neighbours. Add the named BPM to BPM:OFF; press COMPUTE; press LOAD; press RESET; write Closed to LOOP.
2. The BPM's fault has passed, or has been repaired. Its reading is back where it was, and follows the beam. Press RESET; press BPM:UNMASK; write Closed to LOOP.
3. The beam was lost, or the BPMs' common clock or network failed. Many readings stopped or faded together. Wait until there is beam and the BPMs follow it; press RESET; press BPM:UNMASK; write Closed to LOOP.</details>
      </guidance>
      <guidance>
        <title>A BPM jumped</title>
        <details>Check the cables and the electronics of the named BPM.
1. The BPM has failed. Its reading still disagrees with those of its neighbours. Add the named BPM to BPM:OFF; press COMPUTE; press LOAD; press RESET; write Closed to LOOP.
2. The BPM's fault has passed, or has been repaired. Its reading is back where it was, and follows the beam. Press RESET; press BPM:UNMASK; write Closed to LOOP.</details>
      </guidance>
      <guidance>
        <title>Too many BPMs were bad</title>
        <details>Check that there is beam, and look for what the bad BPMs have in common. The alarm names only one of them.
1. The beam was lost, or the BPMs' common clock or network failed. Many readings stopped or faded together. Wait until there is beam and the BPMs follow it; press RESET; press BPM:UNMASK; write Closed to LOOP.
2. Several BPMs have failed. The other BPMs follow the beam. The trip's page lists the BPMs that were masked or had stopped moving. Add each faulty device to BPM:OFF; press COMPUTE; press LOAD; press RESET; write Closed to LOOP.</details>
      </guidance>
      <guidance>
        <title>The orbit oscillated</title>
        <details>Check whether the oscillation stopped with the loop.
1. Gains that were loaded recently are unstable. The trip's page shows an oscillation that grew, and lists a LOAD or a RELOAD among the last commands. Press ROLLBACK; press RESET; write Closed to LOOP.
2. The ring has changed, so that the gains are no longer stable. The trip's page shows an oscillation that grew, though the same gains used to work. Halve BW; halve BW:SLOW; press COMPUTE; press LOAD; press RESET; write Closed to LOOP; measure the ring when you can.
3. Something kicks the beam harder than the loop can correct. Many BPMs move together, either in a single kick or in motion that goes on after the trip. Remove the disturbance; press RESET; write Closed to LOOP.</details>
      </guidance>
      <guidance>
        <title>An output stayed at its clip</title>
        <details>Check the supply of the named corrector, and whether the orbit has drifted.
1. The orbit has really drifted further than the loop may correct. The currents grew while the orbit stayed on its reference, and the orbit moves away once they are removed. ALARM:DEVICE may wrongly name a healthy corrector near the drift's source. Press RESET; write Open to LOOP to ramp any held currents to zero; correct the orbit with the slow orbit correction; write Closed to LOOP.
2. A corrector has no effect on the beam, so the loop kept raising its current. That current grew while an orbit error remained. ALARM:DEVICE may name the corrector. Press RESET; write Open to LOOP to ramp any held currents to zero; add each faulty device to COR:OFF; press COMPUTE; press LOAD; write Closed to LOOP.</details>
      </guidance>
      <guidance>
        <title>The enable line went low</title>
        <details>Check what drives the enable line.
1. An interlock, or a person, has cut the outputs off from the magnets. The loop cannot be closed for as long as the enable line is low. Restore the enable line; press RESET; write Closed to LOOP.</details>
      </guidance>
      <guidance>
        <title>The correction passed its limit</title>
        <details>Check that the BPMs' data are live, and look at ALARM:DEVICE.
1. The BPMs' data have stopped following the beam. Many readings repeat themselves, or stay unchanged while the currents keep growing. Restore the BPMs' data; press RESET; write Open to LOOP to ramp any held currents to zero; wait for two seconds; write Closed to LOOP.
2. A corrector has no effect on the beam, so the loop kept raising its current. That current grew while an orbit error remained. ALARM:DEVICE may name the corrector. Press RESET; write Open to LOOP to ramp any held currents to zero; add each faulty device to COR:OFF; press COMPUTE; press LOAD; write Closed to LOOP.
3. The orbit has really drifted further than the loop may correct. The currents grew while the orbit stayed on its reference, and the orbit moves away once they are removed. ALARM:DEVICE may wrongly name a healthy corrector near the drift's source. Press RESET; write Open to LOOP to ramp any held currents to zero; correct the orbit with the slow orbit correction; write Closed to LOOP.</details>
      </guidance>
      <guidance>
        <title>A BPM replayed a stale buffer</title>
        <details>Check whether only the named BPM repeats itself, or all the BPMs do.
1. The BPMs' data have stopped following the beam. Many readings repeat themselves, or stay unchanged while the currents keep growing. Restore the BPMs' data; press RESET; write Open to LOOP to ramp any held currents to zero; wait for two seconds; write Closed to LOOP.
2. One BPM's electronics are stuck. The trip's page lists no other BPM as repeating. Press RESET; write Open to LOOP to ramp any held currents to zero; add the named BPM to BPM:OFF; press COMPUTE; press LOAD; wait for two seconds; write Closed to LOOP.</details>
      </guidance>
      <guidance>
        <title>The DSP fell behind</title>
        <details>Check DSP:LOAD and DSP:OVERRUNS, and run fofb analyse to see if the design fits the card.
1. One of the DSP's cores did not finish its work in time. If the design only just fits the card, a core may be late now and then. A core that has hung does not recover by itself. Wait until ALARM:TIMING clears, or else restart the DSP; press RESET; write Closed to LOOP.</details>
      </guidance>
    </pv>
    <pv name="DEMO:X:ALARM:CORRECTION">
      <description>Orbit feedback, plane x: Why correction_limit_um tripped the loop</description>
      <enabled>true</enabled>
      <latching>true</latching>
      <annunciating>false</annunciating>
      <delay>5</delay>
      <guidance>
        <title>What to do</title>
        <details>One of the two guards that correction_limit_um turns on has tripped the loop. Either a BPM was replaying old readings, or the loop's own currents moved the beam further than the reference asked for. Read TRIP:ADVICE for the steps that bring the loop back.</details>
      </guidance>
      <guidance>
        <title>The correction passed its limit</title>
        <details>Check that the BPMs' data are live, and look at ALARM:DEVICE.
1. The BPMs' data have stopped following the beam. Many readings repeat themselves, or stay unchanged while the currents keep growing. Restore the BPMs' data; press RESET; write Open to LOOP to ramp any held currents to zero; wait for two seconds; write Closed to LOOP.
2. A corrector has no effect on the beam, so the loop kept raising its current. That current grew while an orbit error remained. ALARM:DEVICE may name the corrector. Press RESET; write Open to LOOP to ramp any held currents to zero; add each faulty device to COR:OFF; press COMPUTE; press LOAD; write Closed to LOOP.
3. The orbit has really drifted further than the loop may correct. The currents grew while the orbit stayed on its reference, and the orbit moves away once they are removed. ALARM:DEVICE may wrongly name a healthy corrector near the drift's source. Press RESET; write Open to LOOP to ramp any held currents to zero; correct the orbit with the slow orbit correction; write Closed to LOOP.</details>
      </guidance>
      <guidance>
        <title>A BPM replayed a stale buffer</title>
        <details>Check whether only the named BPM repeats itself, or all the BPMs do.
1. The BPMs' data have stopped following the beam. Many readings repeat themselves, or stay unchanged while the currents keep growing. Restore the BPMs' data; press RESET; write Open to LOOP to ramp any held currents to zero; wait for two seconds; write Closed to LOOP.
2. One BPM's electronics are stuck. The trip's page lists no other BPM as repeating. Press RESET; write Open to LOOP to ramp any held currents to zero; add the named BPM to BPM:OFF; press COMPUTE; press LOAD; wait for two seconds; write Closed to LOOP.</details>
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
        <details>The DSP has masked the BPMs that the alarm names, and ignores their readings. The loop goes on, but does not hold the orbit at those BPMs. If ORBIT:ERROR shows that they have recovered, press BPM:UNMASK. Unmasking a BPM that is still wrong moves the beam by its error. If they have not recovered, add them to BPM:OFF, and then press COMPUTE and LOAD, which also load any other setting that differs from its readback. The loop can stay closed meanwhile.</details>
      </guidance>
    </pv>
    <pv name="DEMO:X:ALARM:HELD">
      <description>Orbit feedback, plane x: Whether the currents are being held</description>
      <enabled>true</enabled>
      <latching>true</latching>
      <annunciating>false</annunciating>
      <delay>5</delay>
      <guidance>
        <title>What to do</title>
        <details>The feedback has stopped and the correctors keep their currents, so nothing corrects the orbit's drift. Write Closed to LOOP to resume the feedback, or write Open to ramp the currents to zero.</details>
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
        <details>The IOC has found a BPM that drifts, or a corrector that has no effect on the beam. The loop moves the beam to follow such a BPM, and keeps raising the current of such a corrector. Add the device to BPM:OFF or COR:OFF, and then press COMPUTE and LOAD. For a corrector, also press COR:RELEASE, with the loop closed, before it is repaired. Otherwise the current that has built up will kick the beam.</details>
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
        <details>The correctors in use cannot make the orbit in REF, so the beam has stopped part of the way there. Write the earlier reference to REF again.</details>
      </guidance>
    </pv>
    <pv name="DEMO:X:ALARM:PAUSES">
      <description>Orbit feedback, plane x: Whether the loop pauses too often</description>
      <enabled>true</enabled>
      <latching>true</latching>
      <annunciating>false</annunciating>
      <delay>5</delay>
      <guidance>
        <title>What to do</title>
        <details>The whole beam jumps so often that the loop keeps pausing. The loop may be unstable at a high frequency, and if so, press ROLLBACK to return to the previous gains. If something else keeps kicking the beam, raise jump_um in the configuration.</details>
      </guidance>
    </pv>
    <pv name="DEMO:X:ALARM:TIMING">
      <description>Orbit feedback, plane x: Whether the DSP has overrun recently</description>
      <enabled>true</enabled>
      <latching>true</latching>
      <annunciating>false</annunciating>
      <delay>5</delay>
      <guidance>
        <title>What to do</title>
        <details>The DSP has recently been late with a sample, or has missed one. Late outputs add delay to the loop, and a late core trips it. If DSP:LOAD is near 100 %, run fofb analyse, which says how many cores and what slow_decimation the design needs. If the load is lower, look for frames that are lost on their way to the card. If DSP:OVERRUNS counts every sample, a core has hung and its correctors keep their currents: restart the DSP.</details>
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
        <details>The configuration turns on protections that the DSP's firmware is too old to provide, so the loop runs without them. Rebuild the firmware with this release's runtime. Until then, you can clear the alarm by taking those keys out of the configuration.</details>
      </guidance>
    </pv>
    <pv name="DEMO:X:ALARM:LOOP">
      <description>Orbit feedback, plane x: Why the loop opened by itself</description>
      <enabled>true</enabled>
      <latching>true</latching>
      <annunciating>false</annunciating>
      <delay>5</delay>
      <guidance>
        <title>What to do</title>
        <details>The loop is open though no operator opened it, so the beam has no fast feedback. Read TRIP:ADVICE for the steps that bring the loop back. To leave the loop open and clear this alarm, write Open to LOOP.</details>
      </guidance>
      <guidance>
        <title>The permit was lost</title>
        <details>Check that there is beam, and that the permit's PV is connected.
1. The beam was lost, or the permit's PV stopped answering. ALARM:PERMIT says which of the two happened, until the permit is back. Wait until PERMIT reads Yes; write Closed to LOOP.</details>
      </guidance>
      <guidance>
        <title>The DSP restarted</title>
        <details>Check the card's power and its log.
1. The card lost its power, or its firmware was started again. The IOC loads the DSP's last gains again, and raises ALARM:GAINS if it cannot. Wait until MESSAGE says that the DSP has its gains back; write Closed to LOOP.</details>
      </guidance>
      <guidance>
        <title>The loop was found open</title>
        <details>Check that nothing else commands the DSP.
1. Another program opened the loop, or this IOC opened it and then stopped running. If another IOC is using the card, ALARM:DSP says so. Stop the other program, if there is one; write Closed to LOOP.</details>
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
        <details>The IOC cannot see or command the loop. Check the card and the link to it, and check that no other IOC is using the card. If the DSP has restarted, the IOC gives it its gains back and leaves the loop open. If the DSP is set up for another ring than the configuration's, you can only write Open to LOOP, press HOLD or press RESET.</details>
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
        <details>The beam moves more than it should. Check that the loop is closed. Then look for new lines, which are narrow peaks, in the ASD. If the PV is INVALID, the IOC is getting no spectra, or the BPMs give only zeros.</details>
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
        <details>The beam moves too much at one BPM at least. Read its number in IBM:WORST:BPM, write that number to the PV named BPM, and look at the ASD. If the neighbouring BPMs are quiet, suspect the BPM itself.</details>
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
        <details>A slow corrector is close to its output limit or its trip level. Lower the current of the corrector that HEADROOM:SLOW:COR names.</details>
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
        <details>A fast corrector is close to its output limit or its trip level. Lower the current of the corrector that HEADROOM:FAST:COR names.</details>
      </guidance>
    </pv>
    <pv name="DEMO:X:BEAMLINE:ID1:FRACTION">
      <description>Orbit feedback, plane x, ID1: Source's motion as a share of the beam</description>
      <enabled>true</enabled>
      <latching>true</latching>
      <annunciating>false</annunciating>
      <delay>5</delay>
      <guidance>
        <title>What to do</title>
        <details>The source of this beamline moves too much for the beam's size or divergence. Check that the loop is closed. Then look for new lines, which are narrow peaks, in the ASD of the beamline's two BPMs.</details>
      </guidance>
    </pv>
    <pv name="DEMO:X:BEAMLINE:ID2:FRACTION">
      <description>Orbit feedback, plane x, ID2: Source's motion as a share of the beam</description>
      <enabled>true</enabled>
      <latching>true</latching>
      <annunciating>false</annunciating>
      <delay>5</delay>
      <guidance>
        <title>What to do</title>
        <details>The source of this beamline moves too much for the beam's size or divergence. Check that the loop is closed. Then look for new lines, which are narrow peaks, in the ASD of the beamline's two BPMs.</details>
      </guidance>
    </pv>
  </component>
  <component name="Plane Y">
    <pv name="DEMO:Y:ALARM:GAINS">
      <description>Orbit feedback, plane y: What is wrong with the running gains</description>
      <enabled>true</enabled>
      <latching>true</latching>
      <annunciating>false</annunciating>
      <delay>5</delay>
      <guidance>
        <title>What to do</title>
        <details>Either the DSP runs gains of which the store has no record, or the IOC could not give the DSP its last gains back. Check the readbacks to see what is running. Then press COMPUTE and LOAD, or press ROLLBACK.</details>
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
        <details>The DSP has tripped: it has stopped the feedback to protect the beam. It has zeroed its outputs or is holding them, as the key on_trip says. Read TRIP:ADVICE for the steps that bring the loop back. To see what happened, run fofb report on the file that POSTMORTEM names.</details>
      </guidance>
      <guidance>
        <title>The orbit passed its limit</title>
        <details>Check whether the named BPM moved alone or with the whole beam.
1. Something kicks the beam harder than the loop can correct. Many BPMs move together, either in a single kick or in motion that goes on after the trip. Remove the disturbance; press RESET; write Closed to LOOP.
2. Gains that were loaded recently are unstable. The trip's page shows an oscillation that grew, and lists a LOAD or a RELOAD among the last commands. Press ROLLBACK; press RESET; write Closed to LOOP.
3. The ring has changed, so that the gains are no longer stable. The trip's page shows an oscillation that grew, though the same gains used to work. Halve BW; halve BW:SLOW; press COMPUTE; press LOAD; press RESET; write Closed to LOOP; measure the ring when you can.
4. The BPM has failed. Its reading still disagrees with those of its neighbours. Add the named BPM to BPM:OFF; press COMPUTE; press LOAD; press RESET; write Closed to LOOP.</details>
      </guidance>
      <guidance>
        <title>A current reached its limit</title>
        <details>Check the supply of the named corrector, and its current in COR:SETPOINT.
1. The slow feedback has used up the corrector's range. The corrector's current in COR:SETPOINT is near the limit. Have the slow feedback lower the current of the named corrector; press RESET; write Closed to LOOP.
2. A corrector has no effect on the beam, so the loop kept raising its current. That current grew while an orbit error remained. ALARM:DEVICE may name the corrector. Press RESET; write Open to LOOP to ramp any held currents to zero; add each faulty device to COR:OFF; press COMPUTE; press LOAD; write Closed to LOOP.
3. The orbit has really drifted further than the loop may correct. The currents grew while the orbit stayed on its reference, and the orbit moves away once they are removed. ALARM:DEVICE may wrongly name a healthy corrector near the drift's source. Press RESET; write Open to LOOP to ramp any held currents to zero; correct the orbit with the slow orbit correction; write Closed to LOOP.</details>
      </guidance>
      <guidance>
        <title>A BPM froze</title>
        <details>Check that there is beam, and that the named BPM follows it.
1. The BPM has failed. Its reading still disagrees with those of its neighbours. Add the named BPM to BPM:OFF; press COMPUTE; press LOAD; press RESET; write Closed to LOOP.
2. The BPM's fault has passed, or has been repaired. Its reading is back where it was, and follows the beam. Press RESET; press BPM:UNMASK; write Closed to LOOP.
3. The beam was lost, or the BPMs' common clock or network failed. Many readings stopped or faded together. Wait until there is beam and the BPMs follow it; press RESET; press BPM:UNMASK; write Closed to LOOP.</details>
      </guidance>
      <guidance>
        <title>A BPM jumped</title>
        <details>Check the cables and the electronics of the named BPM.
1. The BPM has failed. Its reading still disagrees with those of its neighbours. Add the named BPM to BPM:OFF; press COMPUTE; press LOAD; press RESET; write Closed to LOOP.
2. The BPM's fault has passed, or has been repaired. Its reading is back where it was, and follows the beam. Press RESET; press BPM:UNMASK; write Closed to LOOP.</details>
      </guidance>
      <guidance>
        <title>Too many BPMs were bad</title>
        <details>Check that there is beam, and look for what the bad BPMs have in common. The alarm names only one of them.
1. The beam was lost, or the BPMs' common clock or network failed. Many readings stopped or faded together. Wait until there is beam and the BPMs follow it; press RESET; press BPM:UNMASK; write Closed to LOOP.
2. Several BPMs have failed. The other BPMs follow the beam. The trip's page lists the BPMs that were masked or had stopped moving. Add each faulty device to BPM:OFF; press COMPUTE; press LOAD; press RESET; write Closed to LOOP.</details>
      </guidance>
      <guidance>
        <title>The orbit oscillated</title>
        <details>Check whether the oscillation stopped with the loop.
1. Gains that were loaded recently are unstable. The trip's page shows an oscillation that grew, and lists a LOAD or a RELOAD among the last commands. Press ROLLBACK; press RESET; write Closed to LOOP.
2. The ring has changed, so that the gains are no longer stable. The trip's page shows an oscillation that grew, though the same gains used to work. Halve BW; halve BW:SLOW; press COMPUTE; press LOAD; press RESET; write Closed to LOOP; measure the ring when you can.
3. Something kicks the beam harder than the loop can correct. Many BPMs move together, either in a single kick or in motion that goes on after the trip. Remove the disturbance; press RESET; write Closed to LOOP.</details>
      </guidance>
      <guidance>
        <title>An output stayed at its clip</title>
        <details>Check the supply of the named corrector, and whether the orbit has drifted.
1. The orbit has really drifted further than the loop may correct. The currents grew while the orbit stayed on its reference, and the orbit moves away once they are removed. ALARM:DEVICE may wrongly name a healthy corrector near the drift's source. Press RESET; write Open to LOOP to ramp any held currents to zero; correct the orbit with the slow orbit correction; write Closed to LOOP.
2. A corrector has no effect on the beam, so the loop kept raising its current. That current grew while an orbit error remained. ALARM:DEVICE may name the corrector. Press RESET; write Open to LOOP to ramp any held currents to zero; add each faulty device to COR:OFF; press COMPUTE; press LOAD; write Closed to LOOP.</details>
      </guidance>
      <guidance>
        <title>The enable line went low</title>
        <details>Check what drives the enable line.
1. An interlock, or a person, has cut the outputs off from the magnets. The loop cannot be closed for as long as the enable line is low. Restore the enable line; press RESET; write Closed to LOOP.</details>
      </guidance>
      <guidance>
        <title>The correction passed its limit</title>
        <details>Check that the BPMs' data are live, and look at ALARM:DEVICE.
1. The BPMs' data have stopped following the beam. Many readings repeat themselves, or stay unchanged while the currents keep growing. Restore the BPMs' data; press RESET; write Open to LOOP to ramp any held currents to zero; wait for two seconds; write Closed to LOOP.
2. A corrector has no effect on the beam, so the loop kept raising its current. That current grew while an orbit error remained. ALARM:DEVICE may name the corrector. Press RESET; write Open to LOOP to ramp any held currents to zero; add each faulty device to COR:OFF; press COMPUTE; press LOAD; write Closed to LOOP.
3. The orbit has really drifted further than the loop may correct. The currents grew while the orbit stayed on its reference, and the orbit moves away once they are removed. ALARM:DEVICE may wrongly name a healthy corrector near the drift's source. Press RESET; write Open to LOOP to ramp any held currents to zero; correct the orbit with the slow orbit correction; write Closed to LOOP.</details>
      </guidance>
      <guidance>
        <title>A BPM replayed a stale buffer</title>
        <details>Check whether only the named BPM repeats itself, or all the BPMs do.
1. The BPMs' data have stopped following the beam. Many readings repeat themselves, or stay unchanged while the currents keep growing. Restore the BPMs' data; press RESET; write Open to LOOP to ramp any held currents to zero; wait for two seconds; write Closed to LOOP.
2. One BPM's electronics are stuck. The trip's page lists no other BPM as repeating. Press RESET; write Open to LOOP to ramp any held currents to zero; add the named BPM to BPM:OFF; press COMPUTE; press LOAD; wait for two seconds; write Closed to LOOP.</details>
      </guidance>
      <guidance>
        <title>The DSP fell behind</title>
        <details>Check DSP:LOAD and DSP:OVERRUNS, and run fofb analyse to see if the design fits the card.
1. One of the DSP's cores did not finish its work in time. If the design only just fits the card, a core may be late now and then. A core that has hung does not recover by itself. Wait until ALARM:TIMING clears, or else restart the DSP; press RESET; write Closed to LOOP.</details>
      </guidance>
    </pv>
    <pv name="DEMO:Y:ALARM:CORRECTION">
      <description>Orbit feedback, plane y: Why correction_limit_um tripped the loop</description>
      <enabled>true</enabled>
      <latching>true</latching>
      <annunciating>false</annunciating>
      <delay>5</delay>
      <guidance>
        <title>What to do</title>
        <details>One of the two guards that correction_limit_um turns on has tripped the loop. Either a BPM was replaying old readings, or the loop's own currents moved the beam further than the reference asked for. Read TRIP:ADVICE for the steps that bring the loop back.</details>
      </guidance>
      <guidance>
        <title>The correction passed its limit</title>
        <details>Check that the BPMs' data are live, and look at ALARM:DEVICE.
1. The BPMs' data have stopped following the beam. Many readings repeat themselves, or stay unchanged while the currents keep growing. Restore the BPMs' data; press RESET; write Open to LOOP to ramp any held currents to zero; wait for two seconds; write Closed to LOOP.
2. A corrector has no effect on the beam, so the loop kept raising its current. That current grew while an orbit error remained. ALARM:DEVICE may name the corrector. Press RESET; write Open to LOOP to ramp any held currents to zero; add each faulty device to COR:OFF; press COMPUTE; press LOAD; write Closed to LOOP.
3. The orbit has really drifted further than the loop may correct. The currents grew while the orbit stayed on its reference, and the orbit moves away once they are removed. ALARM:DEVICE may wrongly name a healthy corrector near the drift's source. Press RESET; write Open to LOOP to ramp any held currents to zero; correct the orbit with the slow orbit correction; write Closed to LOOP.</details>
      </guidance>
      <guidance>
        <title>A BPM replayed a stale buffer</title>
        <details>Check whether only the named BPM repeats itself, or all the BPMs do.
1. The BPMs' data have stopped following the beam. Many readings repeat themselves, or stay unchanged while the currents keep growing. Restore the BPMs' data; press RESET; write Open to LOOP to ramp any held currents to zero; wait for two seconds; write Closed to LOOP.
2. One BPM's electronics are stuck. The trip's page lists no other BPM as repeating. Press RESET; write Open to LOOP to ramp any held currents to zero; add the named BPM to BPM:OFF; press COMPUTE; press LOAD; wait for two seconds; write Closed to LOOP.</details>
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
        <details>The DSP has masked the BPMs that the alarm names, and ignores their readings. The loop goes on, but does not hold the orbit at those BPMs. If ORBIT:ERROR shows that they have recovered, press BPM:UNMASK. Unmasking a BPM that is still wrong moves the beam by its error. If they have not recovered, add them to BPM:OFF, and then press COMPUTE and LOAD, which also load any other setting that differs from its readback. The loop can stay closed meanwhile.</details>
      </guidance>
    </pv>
    <pv name="DEMO:Y:ALARM:HELD">
      <description>Orbit feedback, plane y: Whether the currents are being held</description>
      <enabled>true</enabled>
      <latching>true</latching>
      <annunciating>false</annunciating>
      <delay>5</delay>
      <guidance>
        <title>What to do</title>
        <details>The feedback has stopped and the correctors keep their currents, so nothing corrects the orbit's drift. Write Closed to LOOP to resume the feedback, or write Open to ramp the currents to zero.</details>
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
        <details>The IOC has found a BPM that drifts, or a corrector that has no effect on the beam. The loop moves the beam to follow such a BPM, and keeps raising the current of such a corrector. Add the device to BPM:OFF or COR:OFF, and then press COMPUTE and LOAD. For a corrector, also press COR:RELEASE, with the loop closed, before it is repaired. Otherwise the current that has built up will kick the beam.</details>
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
        <details>The correctors in use cannot make the orbit in REF, so the beam has stopped part of the way there. Write the earlier reference to REF again.</details>
      </guidance>
    </pv>
    <pv name="DEMO:Y:ALARM:PAUSES">
      <description>Orbit feedback, plane y: Whether the loop pauses too often</description>
      <enabled>true</enabled>
      <latching>true</latching>
      <annunciating>false</annunciating>
      <delay>5</delay>
      <guidance>
        <title>What to do</title>
        <details>The whole beam jumps so often that the loop keeps pausing. The loop may be unstable at a high frequency, and if so, press ROLLBACK to return to the previous gains. If something else keeps kicking the beam, raise jump_um in the configuration.</details>
      </guidance>
    </pv>
    <pv name="DEMO:Y:ALARM:TIMING">
      <description>Orbit feedback, plane y: Whether the DSP has overrun recently</description>
      <enabled>true</enabled>
      <latching>true</latching>
      <annunciating>false</annunciating>
      <delay>5</delay>
      <guidance>
        <title>What to do</title>
        <details>The DSP has recently been late with a sample, or has missed one. Late outputs add delay to the loop, and a late core trips it. If DSP:LOAD is near 100 %, run fofb analyse, which says how many cores and what slow_decimation the design needs. If the load is lower, look for frames that are lost on their way to the card. If DSP:OVERRUNS counts every sample, a core has hung and its correctors keep their currents: restart the DSP.</details>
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
        <details>The configuration turns on protections that the DSP's firmware is too old to provide, so the loop runs without them. Rebuild the firmware with this release's runtime. Until then, you can clear the alarm by taking those keys out of the configuration.</details>
      </guidance>
    </pv>
    <pv name="DEMO:Y:ALARM:LOOP">
      <description>Orbit feedback, plane y: Why the loop opened by itself</description>
      <enabled>true</enabled>
      <latching>true</latching>
      <annunciating>false</annunciating>
      <delay>5</delay>
      <guidance>
        <title>What to do</title>
        <details>The loop is open though no operator opened it, so the beam has no fast feedback. Read TRIP:ADVICE for the steps that bring the loop back. To leave the loop open and clear this alarm, write Open to LOOP.</details>
      </guidance>
      <guidance>
        <title>The permit was lost</title>
        <details>Check that there is beam, and that the permit's PV is connected.
1. The beam was lost, or the permit's PV stopped answering. ALARM:PERMIT says which of the two happened, until the permit is back. Wait until PERMIT reads Yes; write Closed to LOOP.</details>
      </guidance>
      <guidance>
        <title>The DSP restarted</title>
        <details>Check the card's power and its log.
1. The card lost its power, or its firmware was started again. The IOC loads the DSP's last gains again, and raises ALARM:GAINS if it cannot. Wait until MESSAGE says that the DSP has its gains back; write Closed to LOOP.</details>
      </guidance>
      <guidance>
        <title>The loop was found open</title>
        <details>Check that nothing else commands the DSP.
1. Another program opened the loop, or this IOC opened it and then stopped running. If another IOC is using the card, ALARM:DSP says so. Stop the other program, if there is one; write Closed to LOOP.</details>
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
        <details>The IOC cannot see or command the loop. Check the card and the link to it, and check that no other IOC is using the card. If the DSP has restarted, the IOC gives it its gains back and leaves the loop open. If the DSP is set up for another ring than the configuration's, you can only write Open to LOOP, press HOLD or press RESET.</details>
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
        <details>The beam moves more than it should. Check that the loop is closed. Then look for new lines, which are narrow peaks, in the ASD. If the PV is INVALID, the IOC is getting no spectra, or the BPMs give only zeros.</details>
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
        <details>The beam moves too much at one BPM at least. Read its number in IBM:WORST:BPM, write that number to the PV named BPM, and look at the ASD. If the neighbouring BPMs are quiet, suspect the BPM itself.</details>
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
        <details>A slow corrector is close to its output limit or its trip level. Lower the current of the corrector that HEADROOM:SLOW:COR names.</details>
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
        <details>A fast corrector is close to its output limit or its trip level. Lower the current of the corrector that HEADROOM:FAST:COR names.</details>
      </guidance>
    </pv>
    <pv name="DEMO:Y:BEAMLINE:ID1:FRACTION">
      <description>Orbit feedback, plane y, ID1: Source's motion as a share of the beam</description>
      <enabled>true</enabled>
      <latching>true</latching>
      <annunciating>false</annunciating>
      <delay>5</delay>
      <guidance>
        <title>What to do</title>
        <details>The source of this beamline moves too much for the beam's size or divergence. Check that the loop is closed. Then look for new lines, which are narrow peaks, in the ASD of the beamline's two BPMs.</details>
      </guidance>
    </pv>
    <pv name="DEMO:Y:BEAMLINE:ID2:FRACTION">
      <description>Orbit feedback, plane y, ID2: Source's motion as a share of the beam</description>
      <enabled>true</enabled>
      <latching>true</latching>
      <annunciating>false</annunciating>
      <delay>5</delay>
      <guidance>
        <title>What to do</title>
        <details>The source of this beamline moves too much for the beam's size or divergence. Check that the loop is closed. Then look for new lines, which are narrow peaks, in the ASD of the beamline's two BPMs.</details>
      </guidance>
    </pv>
  </component>
</config>
