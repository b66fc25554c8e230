"""Opening and closing a request's account."""

from collections.abc import Callable

from router.protocols.errors import shutting_down
from router.routing.context import RequestContext
from router.routing.usage import UsageLedger, Used


class Accounting:
    """Counts the open requests, charges their tenants, and tells whoever learns from finished ones."""

    def __init__(self, ledger: UsageLedger) -> None:
        self._ledger = ledger
        self.open = 0
        self.streams = 0
        """Of those open."""
        self.closed = False
        """The router is stopping, and takes no new inference."""
        self.listeners: list[Callable[[RequestContext], None]] = []

    def begin(self, context: RequestContext) -> None:
        """Raises an `ApiError` if the request may not run. If it may, `end` must follow."""
        if self.closed:
            raise shutting_down()
        context.tenant.prepay(context.job.prompt_tokens)
        context.prepaid_tokens = context.job.prompt_tokens
        self.open += 1
        self.streams += context.request.stream

    def end(self, context: RequestContext) -> None:
        self.open -= 1
        self.streams -= context.request.stream
        if context.tenant.name:
            tokens = (context.prompt_tokens or context.prepaid_tokens) + (context.output_tokens or 0)
            was_served = context.outcome == "completed" or context.output_tokens
            context.tenant.tokens.spend((tokens if was_served else 0) - context.prepaid_tokens)
        for number, charge in enumerate(context.charges):
            used = Used(int(number == 0), charge.prompt_tokens, charge.output_tokens, charge.cost)
            self._ledger.add(context.tenant.id, charge.model, used)
        for listener in self.listeners:
            listener(context)
        # Recent requests are kept for the dashboard, and must hold no prompt.
        context.request.body, context.estimate = b"", None
