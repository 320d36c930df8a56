"""Messages on a serial line: each in COBS, between zero bytes."""

import io
from collections.abc import Iterator

from protocol.errors import AcquisitionError, OnebitError

_LONGEST = 2**20  # bytes without a zero, after which it is surely noise


class SerialLine:
    """One port, by its path or a pyserial URL.

    Bytes may be lost or changed; each message's own CRC shows that.
    """

    def __init__(self, port: str, baud: int) -> None:
        try:
            import serial
            from cobs import cobs
        except ImportError:
            raise OnebitError("a serial port needs an extra: pip install '.[firmware]'") from None
        self._cobs, self._pending, self.name, self.baud = cobs, b"", port, baud
        self.bytes_in = self.bytes_out = 0
        try:
            self._port = serial.serial_for_url(port, baud, timeout=0, exclusive=True)
            if self.fileno() is not None:  # the others refuse a time limit on writing
                self._port.write_timeout = 10
        except (OSError, ValueError, OverflowError) as error:
            cause = getattr(error.__context__, "strerror", None) or error
            raise OnebitError(f"cannot open the serial port {port}: {cause}") from None

    def fileno(self) -> int | None:
        """To wait on. Some kinds of URL have none."""
        try:
            return int(self._port.fileno())
        except io.UnsupportedOperation:
            return None

    def receive(self) -> Iterator[bytes]:
        """The messages that have arrived. One that is not valid COBS comes as no bytes."""
        try:
            data = self._read()
        except OSError as error:
            raise AcquisitionError(f"the serial port {self.name} failed: {error}") from None
        self.bytes_in += len(data)
        *packets, rest = (self._pending + data).split(b"\0")
        self._pending = rest[-_LONGEST:]
        for packet in filter(None, packets):
            try:
                yield self._cobs.decode(packet)
            except self._cobs.DecodeError:
                yield b""

    def _read(self) -> bytes:
        data = b""
        while len(data) < _LONGEST and (more := self._port.read(65536)):
            data += more
            if self.fileno() is not None:  # the others give one byte at a time
                break
        return data

    def send(self, message: bytes) -> None:
        """The first zero ends whatever noise came before."""
        try:
            self.bytes_out += self._port.write(b"\0" + self._cobs.encode(message) + b"\0")
        except OSError as error:
            raise AcquisitionError(f"the serial port {self.name} failed: {error}") from None

    def close(self) -> None:
        """Free the port."""
        self._port.close()
