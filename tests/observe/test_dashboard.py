import asyncio

import httpx
from playwright.sync_api import expect

from tests.support.browser import visit
from tests.support.rig import CHAT, ask

MARKUP = "<img src=x onerror=alert(1)>"


async def test_the_dashboard_is_live_explains_decisions_and_keeps_text_as_text(rig):
    router = await rig.router(await rig.backend(MARKUP), await rig.backend("b"), api_keys=[{"key": "k"}])

    def send(request_id):
        httpx.post(router.url + CHAT, json=ask(stream=True), headers={"x-api-key": "k", "x-request-id": request_id})

    def use(page):
        expect.set_options(timeout=20_000)
        expect(page.locator("#backends")).to_contain_text(MARKUP)
        expect(page.locator("#totals")).to_contain_text("2 of 2")
        send("first")
        send(MARKUP)
        expect(page.locator("#why-caption")).to_contain_text(f"Request {MARKUP}")
        expect(page.locator("#why tr")).to_have_count(3)
        expect(page.locator("#lengths circle")).to_have_count(2)
        expect(page.locator("#usage tr").last).to_contain_text("key-1m21424")
        page.locator("#recent tr").last.click()
        expect(page.locator("#why-caption")).to_contain_text("Request first")
        assert page.locator("img").count() == 0
        for width in 1300, 390:
            page.set_viewport_size({"width": width, "height": 800})
            clipped = "[...document.querySelectorAll('html, .card')].filter(one => one.scrollWidth > one.clientWidth)"
            assert page.evaluate(f"{clipped}.map(one => one.innerText)") == []

    credentials = {"username": "any", "password": "k"}
    for path in "/", "/dashboard/":
        assert (await router.get(path, headers={"x-api-key": "k"}, follow_redirects=True)).url.path == "/dashboard"
    await asyncio.to_thread(visit, router.url, use, http_credentials=credentials)
