from dataclasses import replace

from protocol import codec, messages
from protocol.link import FIRST_RETRY_SECONDS, Requester, Responder
from tests.support import make_sensor, wave

WELCOME = messages.Welcome(version=1, method="ssr", batch=1, blocks=1)


def pair():
    asked = []
    hello = make_sensor(wave(8)).hello
    responder = Responder(hello, lambda request: asked.append(request) or messages.Ack())
    return (
        Requester(5),
        lambda data: responder.respond(codec.decode(data), codec.crc_of(data)),
        asked,
    )


def test_a_repeated_request_is_acted_on_once_and_a_stale_one_never():
    requester, respond, asked = pair()
    first, second = requester.send(WELCOME, 0), requester.send(messages.Release(), 0)
    assert respond(first) == respond(first)
    assert respond(second) == respond(second)
    assert respond(first) is None
    assert len(asked) == 2


def test_only_the_echo_of_the_outstanding_request_counts_and_only_once():
    requester, respond, _ = pair()
    reply = codec.decode(respond(requester.send(WELCOME, 0)))
    for wrong in ({"seq": 2}, {"session": 6}, {"crc": reply.crc ^ 1}):
        assert not requester.accept(replace(reply, **wrong))
    assert requester.accept(reply)
    assert not requester.accept(reply)


def test_a_request_from_an_unknown_session_gets_a_hello():
    requester, respond, asked = pair()
    assert isinstance(codec.decode(respond(requester.send(messages.Release(), 0))), messages.Hello)
    assert not asked


def test_retries_back_off():
    requester = Requester(1)
    data = requester.send(WELCOME, 0)
    sent = [t for t in range(20) if requester.overdue(t * FIRST_RETRY_SECONDS) == data]
    assert sent == [1, 3, 7, 15]
