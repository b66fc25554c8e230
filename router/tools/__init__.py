"""The load generator, the emulator, the simulator and the demo. The serving code never imports them."""
