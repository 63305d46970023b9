"""The 64-bit words of the job that a CPU's threads share. The first has a cache line to itself."""

NEXT, COUNT, GRAIN, STOP, ARRAYS, WORK, ROOM, WORDS = 0, *range(8, 15)
