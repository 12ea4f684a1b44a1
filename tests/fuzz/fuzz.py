"""Feed damaged text to the parsers for a while. Only a result or an InputError is allowed, and each must be quick."""

import argparse
import logging
import random
import signal
import sys
import tempfile
import time
import traceback
import warnings
from collections import Counter
from contextlib import chdir
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))

from facetflow.stages.core.runtime import log
from facetflow.stages.core.runtime.errors import InputError
from support.fuzzing import PARSERS, damaged

SLOWEST = 5  # seconds of CPU for one input


class TooSlow(BaseException):
    pass


def interrupt(*_):
    raise TooSlow


def attempt(name, data):
    """`read`, `refused`, or the last lines of the traceback."""
    Path(name).write_bytes(data)
    log.record.warnings.clear()
    signal.setitimer(signal.ITIMER_PROF, SLOWEST)
    try:
        PARSERS[name](Path(name))
    except InputError:
        return "refused"
    except (Exception, TooSlow):
        return traceback.format_exc(limit=-3)
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
    return "read"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=60)
    parser.add_argument("--seed", type=int, default=random.randrange(1 << 30))
    arguments = parser.parse_args()
    signal.signal(signal.SIGPROF, interrupt)
    warnings.simplefilter("error", RuntimeWarning)
    logging.disable()
    chance, outcomes, faults = random.Random(arguments.seed), Counter(), set()
    end = time.monotonic() + arguments.seconds
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        while time.monotonic() < end:
            name = chance.choice(list(PARSERS))
            outcome = attempt(name, data := damaged(name, chance))
            if outcome in ("read", "refused"):
                outcomes[outcome] += 1
            elif (place := outcome.rpartition("File ")[2].partition("\n")[0]) not in faults:
                faults.add(place)
                with tempfile.NamedTemporaryFile(prefix="fuzz-", suffix=f"-{name}", delete=False) as kept:
                    kept.write(data)
                print(f"{kept.name}\n{outcome[:2000]}")
    print(f"seed {arguments.seed}: {outcomes['read']} read, {outcomes['refused']} refused, {len(faults)} faults")
    return bool(faults)


if __name__ == "__main__":
    sys.exit(main())
