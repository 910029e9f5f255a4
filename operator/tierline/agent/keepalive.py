"""Keeps a client waiting through a long copy whose bytes the agent carries."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait

from tierline.agent.changes import PROLOG
from tierline.agent.messages import Response
from tierline.s3.limits import Timeouts
from tierline.s3.xml_documents import DECLARATION, XML_TYPE, error_document
from tierline.store import StoreError


def with_keepalive(work: Callable[[], Response]) -> Response:
    """If it takes long, do as S3 does: send 200 and spaces, and then the result or the error."""
    thread = ThreadPoolExecutor(1)
    result = thread.submit(work)
    thread.shutdown(wait=False)

    def spaces() -> Iterator[bytes]:
        yield DECLARATION
        while not wait([result], Timeouts.silence).done:
            yield b" "
        try:
            yield PROLOG.sub(b"", result.result().checked().read())
        except StoreError as error:
            yield error_document(error)

    if wait([result], Timeouts.silence).done:
        return result.result()
    return Response(200, XML_TYPE, None, spaces())
