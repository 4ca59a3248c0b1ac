"""Models of the channel, the oscillators and the front ends."""
