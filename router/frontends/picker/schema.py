"""The fields of Envoy's `ext_proc` protocol that the picker uses, with the numbers that they have on the wire.

Envoy's generated Python package, xds-protos, is not used, since installing it overwrites files of OpenTelemetry's.
"""

from typing import Any

from google.protobuf import descriptor_pool, message_factory, struct_pb2
from google.protobuf.descriptor_pb2 import FieldDescriptorProto, FileDescriptorProto

SERVICE = "envoy.service.ext_proc.v3.ExternalProcessor"
OVERWRITE = 2
"""The `append_action` that sets a header whether or not it is there."""

_PACKAGE = "argus.ext_proc"
# A type in brackets is a list.
_MESSAGES = {
    "ProcessingRequest": {
        "request_headers": (2, "HttpHeaders"),
        "response_headers": (3, "HttpHeaders"),
        "request_body": (4, "Body"),
        "response_body": (5, "Body"),
        "request_trailers": (6, "Empty"),
        "response_trailers": (7, "Empty"),
        "metadata_context": (8, "Metadata"),
    },
    "ProcessingResponse": {
        "request_headers": (1, "Response"),
        "response_headers": (2, "Response"),
        "request_body": (3, "Response"),
        "response_body": (4, "Response"),
        "request_trailers": (5, "Empty"),
        "response_trailers": (6, "Empty"),
        "immediate_response": (7, "ImmediateResponse"),
        "dynamic_metadata": (8, ".google.protobuf.Struct"),
    },
    "Empty": {},
    "HttpHeaders": {"headers": (1, "HeaderMap"), "end_of_stream": (3, "bool")},
    "HeaderMap": {"headers": (1, "[Header]")},
    "Header": {"key": (1, "string"), "value": (2, "string"), "raw_value": (3, "bytes")},
    "Body": {"body": (1, "bytes"), "end_of_stream": (2, "bool")},
    "Metadata": {"filter_metadata": (1, "[Namespace]")},
    "Namespace": {"key": (1, "string"), "value": (2, ".google.protobuf.Struct")},
    "Response": {"response": (1, "Changes")},
    "Changes": {
        "header_mutation": (2, "HeaderMutation"),
        "body_mutation": (3, "BodyMutation"),
        "clear_route_cache": (5, "bool"),
    },
    "HeaderMutation": {"set_headers": (1, "[HeaderOption]"), "remove_headers": (2, "[string]")},
    "HeaderOption": {"header": (1, "Header"), "append_action": (3, "int32")},
    "BodyMutation": {"streamed_response": (3, "Body")},
    "ImmediateResponse": {"status": (1, "Status"), "headers": (2, "HeaderMutation"), "body": (3, "bytes")},
    "Status": {"code": (1, "int32")},
}


def _classes(*names: str) -> list[Any]:
    file = FileDescriptorProto(name="argus/ext_proc.proto", package=_PACKAGE, syntax="proto3")
    file.dependency.append(struct_pb2.DESCRIPTOR.name)
    for name, fields in _MESSAGES.items():
        message = file.message_type.add(name=name)
        for field_name, (number, written) in fields.items():
            kind, label = written.strip("[]"), "LABEL_REPEATED" if written.startswith("[") else "LABEL_OPTIONAL"
            field = message.field.add(name=field_name, number=number, label=label)
            if kind.isalnum() and kind.islower():
                field.type = getattr(FieldDescriptorProto, f"TYPE_{kind.upper()}")
            else:
                field.type = FieldDescriptorProto.TYPE_MESSAGE
                field.type_name = kind if kind.startswith(".") else f".{_PACKAGE}.{kind}"
    pool = descriptor_pool.Default()
    pool.Add(file)
    return [message_factory.GetMessageClass(pool.FindMessageTypeByName(f"{_PACKAGE}.{name}")) for name in names]


ProcessingRequest, ProcessingResponse = _classes("ProcessingRequest", "ProcessingResponse")
