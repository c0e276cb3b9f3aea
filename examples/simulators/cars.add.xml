<!-- SUMO's standard passenger car, and a leader that drives more gently. -->
<additional>
  <vType id="car"/>
  <vType id="leader" accel="1" decel="1" emergencyDecel="1"/>
  <route id="straight" edges="road"/>
</additional>
