"""Finding a few short fields in a multipart form, without copying the file that comes with them."""

import re
from typing import NamedTuple

from router.protocols.errors import ApiError

_BOUNDARY = re.compile(rb'(?i);\s*boundary=(?:"([^"]{1,200})"|([^;\s"]{1,200}))')
_DISPOSITION = re.compile(rb'(?im)^content-disposition:[^\r\n]*?;\s*name=(?:"([^"\r\n]*)"|([^;\s]+))')
_MOST_PARTS = 1000
_LONGEST_PART_HEAD = 4096


class Form(NamedTuple):
    """The layout of one body."""

    delimiter: bytes
    places: dict[bytes, slice]
    """Where in the body each field's value is. Of two fields with one name the last counts, as it does for vLLM."""

    def with_field(self, body: bytes, name: bytes, value: bytes) -> bytes:
        if place := self.places.get(name):
            return b"".join((body[: place.start], value, body[place.stop :]))
        part = b'%b\r\ncontent-disposition: form-data; name="%b"\r\n\r\n%b\r\n' % (self.delimiter, name, value)
        return part + body[body.find(self.delimiter) :]


def read_form(content_type: bytes, body: bytes) -> Form:
    if not content_type.lower().startswith(b"multipart/form-data") or not (boundary := _BOUNDARY.search(content_type)):
        raise ApiError(400, "invalid_form", "The Content-Type must be multipart/form-data, with a boundary.")
    form = Form(b"--" + (boundary[1] or boundary[2]), {})
    at = body.find(form.delimiter)
    for _ in range(_MOST_PARTS + 1):
        start = at + len(form.delimiter)
        if at >= 0 and body.startswith(b"--", start):
            return form
        head_end = body.find(b"\r\n\r\n", start, start + _LONGEST_PART_HEAD)
        if at < 0 or head_end < 0 or (end := body.find(b"\r\n" + form.delimiter, head_end + 2)) < 0:
            raise ApiError(400, "invalid_form", "The form is cut short, or does not use its Content-Type's boundary.")
        if name := _DISPOSITION.search(body[start:head_end]):
            form.places[name[1] or name[2]] = slice(min(head_end + 4, end), end)
        at = end + 2
    raise ApiError(400, "invalid_form", f"The form has more than {_MOST_PARTS} parts.")
