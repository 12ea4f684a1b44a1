"""`client.py SOCKET COMMAND...` has the run's server fork the command. With no server, it runs the command itself.

It starts once for each job, so it imports only what is built into Python.
"""

import _socket
import marshal
import os
import sys


def _as_ints(*numbers: int) -> bytes:
    return b"".join(number.to_bytes(4, sys.byteorder) for number in numbers)


def is_own_user(connection: _socket.socket) -> bool:
    """An abstract socket has no permissions, so each end checks the other."""
    return connection.getsockopt(_socket.SOL_SOCKET, _socket.SO_PEERCRED, 12)[4:8] == _as_ints(os.geteuid())


def main(name: str, *words: str) -> int:
    connection = _socket.socket(_socket.AF_UNIX)
    if connection.connect_ex(f"\0{name}") or not is_own_user(connection):
        os.execvp(words[0], words)
    request = marshal.dumps((words, os.getcwd(), dict(os.environ)))  # noqa: PTH109
    try:
        connection.sendmsg([_as_ints(len(request))], [(_socket.SOL_SOCKET, _socket.SCM_RIGHTS, _as_ints(0, 1, 2))])
        connection.sendall(request)
        status = connection.recv(1)
    except (OSError, KeyboardInterrupt):
        return 1
    return status[0] if status else 1


if __name__ == "__main__":
    os._exit(main(*sys.argv[1:]))
