"""Headless Firefox through WebDriver BiDi, behind the part of Playwright's `Page` that the tests use.

Playwright cannot drive Firefox ESR: it sends BiDi commands that only newer releases know.
"""

import contextlib
import itertools
import json
import shutil
import subprocess
import time
from types import SimpleNamespace

from websockets.sync.client import connect

TIMEOUT_SECONDS = 120
# WebDriver's code points for keys.
KEY_CODES = {
    "Backspace": "\ue003",
    "Tab": "\ue004",
    "Enter": "\ue007",
    "Space": " ",
    "ArrowUp": "\ue013",
    "ArrowDown": "\ue015",
}


def find_firefox():
    return shutil.which("firefox-esr") or shutil.which("firefox")


@contextlib.contextmanager
def launch_firefox(profile_directory):
    # Without DNS, Firefox reaches none of its update and telemetry servers.
    (profile_directory / "user.js").write_text('user_pref("network.dns.disabled", true);')
    command = [find_firefox(), "--headless", "--remote-debugging-port=0", "--profile", profile_directory]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
        try:
            address_file = profile_directory / "WebDriverBiDiServer.json"
            address = json.loads(_wait_until(lambda: address_file.exists() and address_file.read_text()))
            url = f"ws://127.0.0.1:{address['ws_port']}/session"
            with connect(url, proxy=None, max_size=None, ping_interval=None) as connection:
                yield FirefoxPage(connection)
        finally:
            process.terminate()


def _wait_until(condition):
    deadline = time.monotonic() + TIMEOUT_SECONDS
    while not (value := condition()):
        assert time.monotonic() < deadline, f"timed out after {TIMEOUT_SECONDS} s"
        time.sleep(0.05)
    return value


class FirefoxPage:
    """One tab. Selectors are plain CSS. `errors` collects uncaught exceptions."""

    def __init__(self, connection):
        self._connection, self._ids, self.errors = connection, itertools.count(), []
        self._send("session.new", capabilities={})
        self._send("session.subscribe", events=["log.entryAdded"])
        self._context = self._send("browsingContext.create", type="tab")["context"]
        viewport = {"width": 1280, "height": 900}
        self._send("browsingContext.setViewport", context=self._context, viewport=viewport)
        self.keyboard = SimpleNamespace(press=lambda key: self._type([KEY_CODES[key]]))

    def goto(self, url):
        self._send("browsingContext.navigate", context=self._context, url=url, wait="complete")

    def pdf(self):
        return self._send("browsingContext.print", context=self._context)["data"]

    def evaluate(self, expression, argument=None):
        """The JSON value of `expression`, or if that is a function, of calling it with `argument`."""
        reply = self._send(
            "script.callFunction",
            functionDeclaration=f"""async (text) => {{
                const value = ({expression});
                return JSON.stringify([await (value instanceof Function ? value(JSON.parse(text)) : value)]);
            }}""",
            arguments=[{"type": "string", "value": json.dumps(argument)}],
            target={"context": self._context},
            awaitPromise=True,
        )
        assert reply["type"] == "success", reply["exceptionDetails"]["text"]
        return json.loads(reply["result"]["value"])[0]

    def wait_for_selector(self, selector):
        _wait_until(lambda: self.is_visible(selector))

    def is_visible(self, selector):
        return self.evaluate("(css) => document.querySelector(css)?.checkVisibility() ?? false", selector)

    def inner_text(self, selector):
        return self._call_on(selector, "node.innerText")

    def focus(self, selector):
        self._call_on(selector, "node.focus()")

    def click(self, selector):
        box = self._call_on(selector, "node.scrollIntoView({block: 'center'}), node.getBoundingClientRect()")
        center = {"x": round(box["x"] + box["width"] / 2), "y": round(box["y"] + box["height"] / 2)}
        buttons = [{"type": kind, "button": 0} for kind in ("pointerDown", "pointerUp")]
        self._perform("pointer", [{"type": "pointerMove", **center}, *buttons])

    def fill(self, selector, text):
        self._call_on(selector, "node.focus(), node.select()")
        self._type([KEY_CODES["Backspace"], *text])

    def select_option(self, selector, label):
        value = f"[...node.options].find(({{text}}) => text === {json.dumps(label)}).value"
        self._call_on(selector, f"node.value = {value}, node.dispatchEvent(new Event('change'))")

    def _call_on(self, selector, expression):
        return self.evaluate(f"(css) => ((node) => ({expression}))(document.querySelector(css))", selector)

    def _type(self, keys):
        self._perform("key", [{"type": kind, "value": key} for key in keys for kind in ("keyDown", "keyUp")])

    def _perform(self, device, actions):
        source = {"type": device, "id": device, "actions": actions}
        self._send("input.performActions", context=self._context, actions=[source])

    def _send(self, method, **params):
        self._connection.send(json.dumps({"id": next(self._ids), "method": method, "params": params}))
        while (message := json.loads(self._connection.recv(TIMEOUT_SECONDS)))["type"] == "event":
            if message["params"]["type"] == "javascript" and message["params"]["level"] == "error":
                self.errors.append(message["params"]["text"])
        assert message["type"] == "success", message
        return message["result"]
