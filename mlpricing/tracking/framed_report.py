"""MLflow's copy of a report, whose links work in the frame that MLflow shows it in.

That frame is sandboxed and may open no address, not even a place in its own page. So this copy
carries one script that follows the links itself, and the pages that they lead to.
"""

import base64
import hashlib
import html
from collections.abc import Mapping

REPORT = "report.html"

_SCRIPT = """
const pages = {"": document.body.innerHTML};
for (const held of document.querySelectorAll("template[data-page]")) {
  pages[held.dataset.page] = held.content.textContent;
}
const isInner = (link) => link.getAttribute("href").startsWith("#");
const isOuter = (link) => /^[a-z]+:/i.test(link.getAttribute("href"));
function pageOf(link, from) {
  const address = decodeURIComponent(link.getAttribute("href").split("#")[0]);
  return from && address === "../../report.html" ? "" : from ? null : address;
}
let shown = "";
function unlink() {
  for (const link of document.querySelectorAll("a[href]")) {
    if (!isInner(link) && !isOuter(link) && !(pageOf(link, shown) in pages)) {
      link.removeAttribute("href");
      link.append(" (in its own MLflow run)");
    }
  }
}
unlink();
document.addEventListener("click", (event) => {
  const link = event.target.closest("a[href]");
  if (!link || isOuter(link)) return;
  event.preventDefault();
  if (!isInner(link)) {
    shown = pageOf(link, shown);
    const page = new DOMParser().parseFromString(pages[shown], "text/html");
    document.body.innerHTML = page.body.innerHTML;
    unlink();
    scrollTo(0, 0);
  }
  const place = document.getElementById(link.getAttribute("href").split("#")[1] || "");
  for (let above = place; above; above = above.parentElement) {
    if (above.tagName === "DETAILS") above.open = true;
  }
  if (place) scrollBy(0, (place.closest("details") || place).getBoundingClientRect().top);
});
"""
_DIGEST = base64.b64encode(hashlib.sha256(_SCRIPT.encode()).digest()).decode()
# The report forbids every script. This allows ours alone.
_POLICY = "default-src 'none';"
_ALLOWED = f"{_POLICY} script-src 'sha256-{_DIGEST}';"
_MARK = "<!-- for MLflow's frame -->"
# The browser fetches the whole file before it shows any of it.
_MOST_CHARACTERS = 20_000_000


def framed(page: str, others: Mapping[str, str]) -> str:
    """Add the script to a report, with the `others` that it links to, by their address."""
    held = ""
    for address, other in others.items():
        if len(held) + len(other) < _MOST_CHARACTERS:
            text = html.escape(unframed(other), quote=False)
            held += f'<template data-page="{html.escape(address)}">{text}</template>'
    return f"{page.replace(_POLICY, _ALLOWED, 1)}{_MARK}{held}<script>{_SCRIPT}</script>"


def unframed(page: str) -> str:
    """Give back the report as the run wrote it."""
    return page.partition(_MARK)[0].replace(_ALLOWED, _POLICY, 1)
