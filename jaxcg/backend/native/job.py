"""The 64-bit words of the job that a CPU's threads share. The first has a cache line to itself.

STOPS points to a count of requests to stop, and SEEN is how many of them came before the job.
"""

from jaxcg.backend.native.instructions import LONG, Code, Value

NEXT, COUNT, GRAIN, STOPS, SEEN, ARRAYS, WORK, ROOM, WORDS = 0, *range(8, 16)


def word(code: Code, place: int) -> str:
    """A pointer to a word of the kernel's own job."""
    return code.offset("%job", LONG, place)


def goes_on(code: Code) -> Value:
    """Whether nobody has asked the job to stop."""
    stops = code.let(f"load ptr, ptr {word(code, STOPS)}")
    count = Value(code.let(f"load atomic i64, ptr {stops} monotonic, align 8"), LONG)
    return code.apply("eq", count, code.load(word(code, SEEN)))
