"""Messages on a serial line: each in COBS, between zero bytes."""

from collections.abc import Iterator

from protocol.errors import AcquisitionError, OnebitError

_LONGEST = 2**20  # bytes without a zero, after which it is surely noise


class SerialLine:
    """One port. Bytes may be lost or changed; each message's own CRC shows that."""

    def __init__(self, port: str, baud: int) -> None:
        try:
            import serial
            from cobs import cobs
        except ImportError:
            raise OnebitError("a serial port needs an extra: pip install '.[firmware]'") from None
        self._cobs, self._pending, self.name = cobs, b"", port
        try:
            self._port = serial.Serial(port, baud, timeout=0, write_timeout=10, exclusive=True)
        except (OSError, ValueError, OverflowError) as error:
            cause = getattr(error.__context__, "strerror", None) or error
            raise OnebitError(f"cannot open the serial port {port}: {cause}") from None

    def fileno(self) -> int:
        """To wait on."""
        return int(self._port.fileno())

    def receive(self) -> Iterator[bytes]:
        """The messages that have arrived. One that is not valid COBS comes as no bytes."""
        try:
            *packets, rest = (self._pending + self._port.read(65536)).split(b"\0")
        except OSError as error:
            raise AcquisitionError(f"the serial port {self.name} failed: {error}") from None
        self._pending = rest[-_LONGEST:]
        for packet in filter(None, packets):
            try:
                yield self._cobs.decode(packet)
            except self._cobs.DecodeError:
                yield b""

    def send(self, message: bytes) -> None:
        """The first zero ends whatever noise came before."""
        try:
            self._port.write(b"\0" + self._cobs.encode(message) + b"\0")
        except OSError as error:
            raise AcquisitionError(f"the serial port {self.name} failed: {error}") from None

    def close(self) -> None:
        """Free the port."""
        self._port.close()
