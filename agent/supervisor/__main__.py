"""The entry point of each of the command's processes: `python -m agent.supervisor ROLE PARCEL [LINE]`.

ROLE is only for the list of processes. The open file PARCEL holds what to run, and the socket LINE leads to the
supervisor.
"""

import signal
import sys


def main() -> None:
    signal.signal(signal.SIGINT, signal.SIG_DFL)  # no traceback for a Ctrl-C while modules are loading
    role, parcel, *line = sys.argv[1:]
    if line:
        from agent.supervisor.child import run_part

        run_part(role, int(parcel), int(line[0]))
    else:
        from agent.supervisor.launch import go_on

        go_on(int(parcel))


if __name__ == "__main__":
    main()
