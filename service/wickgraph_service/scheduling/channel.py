"""Pickles over a socket, between the server and a worker."""

import pickle
import socket
import struct
import threading
from typing import Any

import numpy as np

_LARGE_BYTES = 1 << 20
_COUNT = struct.Struct("q")


class _Frames(list[Any]):
    """The pickler writes frames of 64 KiB here, and other threads run in between."""

    def write(self, frame: Any) -> None:
        self.append(pickle.PickleBuffer(frame).raw())


class Channel:
    """Nothing is read ahead, so the socket shows whether a message is waiting.

    Large arrays go beside the pickle, into memory from NumPy, which asks for huge pages and so fills far sooner.
    """

    def __init__(self, link: socket.socket) -> None:
        self.link = link
        self._sending = threading.Lock()

    def readinto(self, buffer: Any) -> int:
        rest = memoryview(buffer).cast("B")
        while len(rest):
            if not (size := self.link.recv_into(rest, 0, socket.MSG_WAITALL)):
                raise EOFError
            rest = rest[size:]
        return len(buffer)

    def read(self, size: int) -> bytes:
        self.readinto(buffer := bytearray(size))
        return bytes(buffer)

    def readline(self) -> bytes:
        raise EOFError  # only old protocols have lines

    def send(self, *message: Any) -> None:
        frames, arrays = _Frames(), list[memoryview]()

        def stays_inside(buffer: pickle.PickleBuffer) -> bool:
            if buffer.raw().nbytes >= _LARGE_BYTES:
                arrays.append(buffer.raw())
            return buffer.raw().nbytes < _LARGE_BYTES

        pickle.dump(message, frames, pickle.HIGHEST_PROTOCOL, buffer_callback=stays_inside)
        sizes = b"".join(map(_COUNT.pack, [len(arrays), *map(len, arrays)]))
        with self._sending:
            for part in (memoryview(sizes), *arrays, *frames):
                self.link.sendall(part)

    def _count(self) -> int:
        return int(_COUNT.unpack(self.read(_COUNT.size))[0])

    def receive(self) -> tuple[Any, ...]:
        arrays = [np.empty(self._count(), np.uint8) for _ in range(self._count())]
        for array in arrays:
            self.readinto(array)
        return tuple(pickle.load(self, buffers=arrays))
