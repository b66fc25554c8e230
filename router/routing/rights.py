"""What a tenant's key lets it ask for. A key without these settings may ask for anything."""

from collections.abc import Mapping

from router.config.schema import AUTO, Alias
from router.pool.routes import Destination
from router.protocols.endpoints import STORED_RESPONSE
from router.protocols.errors import ApiError
from router.protocols.requests import InferenceRequest
from router.routing.tenants import Tenant


def may_use(tenant: Tenant, name: str) -> bool:
    allowed = tenant.settings.models
    return not allowed or name in allowed


def check_model(tenant: Tenant, request: InferenceRequest) -> None:
    if request.model not in (None, "", AUTO) and not may_use(tenant, request.model or ""):
        raise _forbidden_model(tenant, request.model or "")


def narrowed(tenant: Tenant, destination: Destination) -> Destination:
    """Unless `auto` is among a key's models, it chooses only from those that are."""
    if may_use(tenant, destination.name) or destination.path == STORED_RESPONSE.path:
        return destination
    alias = destination.alias or Alias()
    if not (models := tuple(name for name in alias.models or tenant.settings.models if may_use(tenant, name))):
        raise _forbidden_model(tenant, destination.name)
    return destination._replace(alias=Alias(models=models, backends=alias.backends))


def _forbidden_model(tenant: Tenant, name: str) -> ApiError:
    message = f"The key {tenant.name!r} may not use {name[:200]!r}. It may use {', '.join(tenant.settings.models)}."
    return ApiError(403, "model_not_allowed", message, "model")


def allowed_class(tenant: Tenant, asked: str | None, default: str) -> str:
    """A class that the client `asked` for is granted or refused. A default gives way to the key's own."""
    settings = tenant.settings
    if not settings.classes or (asked or default) in settings.classes:
        return asked or default
    if asked:
        message = f"The key {tenant.name!r} may not use the class {asked!r}. It may use {', '.join(settings.classes)}."
        raise ApiError(403, "class_not_allowed", message)
    return settings.service_class or settings.classes[0]


def check_priority(tenant: Tenant, request: InferenceRequest, headers: Mapping[bytes, bytes]) -> None:
    """vLLM runs lower numbers first, and takes 0 where a request names none."""
    if (least := tenant.settings.min_priority) is None:
        return
    header = headers.get(b"x-vllm-priority")
    for asked in request.fields.get("priority"), None if header is None else header.decode("latin-1"):
        try:
            # What is no number is refused too, since the backend might read it differently.
            is_allowed = asked is None or float(asked) >= least
        except (TypeError, ValueError, OverflowError):
            is_allowed = False
        if not is_allowed:
            message = f"The key {tenant.name!r} may not ask for a priority below {least}."
            raise ApiError(403, "priority_not_allowed", message, "priority")
    if least > 0 and request.fields.get("priority") is None:
        request.set_field("priority", least)
