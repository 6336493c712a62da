"""Runs a command, and prints its exit status, CPU seconds and peak kilobytes.

It is a program of its own, since the peak that Linux reports for a child starts at its parent's.
"""

import os
import resource
import sys

# So that the command cannot run on after this program is stopped.
MAX_CPU_SECONDS = 100

if __name__ == "__main__":
    resource.setrlimit(resource.RLIMIT_CPU, (MAX_CPU_SECONDS, MAX_CPU_SECONDS))
    quiet = [(os.POSIX_SPAWN_OPEN, stream, os.devnull, os.O_WRONLY, 0) for stream in (1, 2)]
    child = os.posix_spawn(sys.argv[1], sys.argv[1:], os.environ, file_actions=quiet)
    _, status, used = os.wait4(child, 0)
    print(os.waitstatus_to_exitcode(status), used.ru_utime + used.ru_stime, used.ru_maxrss)
