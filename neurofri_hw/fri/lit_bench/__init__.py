"""A camera on a real bench: room light, an uneven spot, the mains, a lag that grows in the dark, and a second clock."""
