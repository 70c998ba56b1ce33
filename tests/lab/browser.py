import contextlib
import shutil

from playwright.sync_api import sync_playwright

ONLY_LOOPBACK = "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1, EXCLUDE localhost"


def chromium():
    return next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)


@contextlib.contextmanager
def open_page(width=1400, height=1000):
    """A page in the system's Chromium, which can reach nothing but this machine."""
    executable = chromium()
    assert executable, "Chromium is not installed"
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(
            executable_path=executable, args=[ONLY_LOOPBACK, "--no-proxy-server"]
        )
        yield browser.new_context(viewport={"width": width, "height": height}).new_page()
        browser.close()
