"""iniVation's cameras, over USB or DV's network stream."""
