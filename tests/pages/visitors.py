"""Somebody who uses a page: in a browser, or by plain requests as a browser would send them."""

import re
from urllib.parse import urlsplit

import httpx
from lxml import html

from tests.helpers import PATIENCE

_OPAQUE = r"(/([a-z]+|[0-9a-f]{16,64}|page\.(css|js)|icon\.svg))*/?"
_UNNAMED = """() => [...document.querySelectorAll("input:not([type=hidden]), select, textarea")]
    .filter((field) => !field.labels.length && !field.ariaLabel).map((field) => field.name)"""


class Visitor:
    """A person at a browser. `faults` has scripts' errors, and addresses that say too much."""

    def __init__(self, page, address, pictures):
        self.page, self.faults, self.pictures = page, [], pictures
        self.root = address.partition("/open?")[0]
        page.goto(address)
        page.wait_for_selector("main")
        page.on("pageerror", lambda error: self.faults.append(error))
        page.on("dialog", lambda dialog: (self.faults.append(dialog.message), dialog.dismiss()))
        page.on("console", lambda said: "Policy" in said.text and self.faults.append(said.text))
        page.on("request", self._check_address)

    def _check_address(self, request):
        if not re.fullmatch(f"data:.*|{re.escape(self.root)}{_OPAQUE}", request.url):
            self.faults.append(request.url)

    def control(self, name):
        exact = {"name": name, "exact": True}
        return self.page.get_by_role("button", **exact).or_(self.page.get_by_role("link", **exact))

    def press(self, name):
        with self.page.expect_navigation():
            self.control(name).first.click()
        self.page.wait_for_selector("h1:not([data-working])")

    def field(self, label):
        return self.page.get_by_label(label).first

    def sees(self, text):
        self.page.get_by_text(text).locator("visible=true").first.wait_for()

    def save(self, name, folder):
        with self.page.expect_download() as saving:
            self.control(name).first.click()
        saving.value.save_as(path := folder / saving.value.suggested_filename)
        return path

    def look(self, name):
        """Check that each field has a label and that nothing overflows, and take any picture."""
        assert self.page.evaluate(_UNNAMED) == []
        assert self.page.evaluate("document.documentElement.scrollWidth <= innerWidth")
        if self.pictures:
            self.page.screenshot(path=self.pictures / f"{name}.png", full_page=True)


class Screen:
    """A response, with its text and its forms."""

    def __init__(self, client, response):
        self.client, self.response = client, response
        self.tree = html.fromstring(response.text)
        self.text = " ".join(self.tree.text_content().split())

    def form(self, button):
        """Return the address and the fields that this button would send."""
        (found,) = self.tree.xpath("//button[normalize-space() = $text]", text=button)
        (form,) = found.iterancestors("form")
        own = {found.get("name"): found.get("value")} if found.get("name") else {}
        return found.get("formaction", form.action), dict(form.form_values()) | own

    def press(self, button, fields=(), files=None):
        address, values = self.form(button)
        return self.client.send("POST", address, data=values | dict(fields), files=files)

    def link(self, text):
        return self.tree.xpath("//a[contains(., $text)]/@href", text=text)[0]

    def follow(self, text):
        return self.client.send("GET", self.link(text))


class Client:
    """A client that has been let in."""

    def __init__(self, address):
        parts = urlsplit(address)
        self.address, self.origin = address, f"http://{parts.netloc}"
        self.root = parts.path.removesuffix("/open")
        self.http = httpx.Client(
            base_url=self.origin, headers={"Origin": self.origin}, trust_env=False, timeout=PATIENCE
        )
        self.welcome = self.http.get(address)
        assert self.welcome.status_code == 200

    def send(self, method, address, **options):
        response = self.http.request(method, address, follow_redirects=True, **options)
        while "Refresh" in response.headers:
            response = self.http.get(response.url, follow_redirects=True)
        return Screen(self, response)

    def get(self, path="/"):
        return self.send("GET", self.root + path)

    def invite(self, path):
        """Upload an invitation, and return the screen that matches the export with it."""
        files = {"invitation": (path.name, path.read_bytes())}
        return self.get().press("Read the invitation", files=files)
