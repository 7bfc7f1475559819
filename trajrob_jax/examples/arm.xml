<mujoco model="two-link arm">
  <option gravity="0 0 0">
    <flag contact="disable" constraint="disable"/>
  </option>
  <worldbody>
    <body name="upper">
      <joint name="shoulder" axis="0 0 1"/>
      <inertial pos="0.15 0 0" mass="3" diaginertia="0.001 0.09 0.09"/>
      <body name="lower" pos="0.3 0 0">
        <joint name="elbow" axis="0 0 1"/>
        <inertial pos="0.15 0 0" mass="2" diaginertia="0.001 0.06 0.06"/>
      </body>
    </body>
  </worldbody>
  <actuator>
    <motor joint="shoulder"/>
    <motor joint="elbow"/>
  </actuator>
</mujoco>
