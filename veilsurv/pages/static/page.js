// Conveniences only: every screen works without this file.
"use strict";

const pause = (seconds) => new Promise((resolve) => setTimeout(resolve, 1000 * seconds));

// Fetch a screen, and wait for it if the server answers with its progress.
async function screenAt(address, options) {
  for (;;) {
    const response = await fetch(address, options);
    const screen = new DOMParser().parseFromString(await response.text(), "text/html");
    if (!screen.querySelector("[data-working]")) return screen;
    [address, options] = [response.url, {}];
  }
}

// Put a part's new content in its place, and keep the keyboard where it was.
function renew(part, fresh) {
  const stops = () => [...part.querySelectorAll("a, button, input, select, summary, [tabindex]")];
  const at = stops().indexOf(document.activeElement);
  const name = document.activeElement.textContent;
  part.replaceChildren(...fresh.childNodes);
  // Never onto another button, which the next key would then press.
  if (stops()[at]?.textContent === name) stops()[at].focus({ preventScroll: true });
}

// Keep the parts that show a run up to date.
async function follow(parts) {
  for (;;) {
    await pause(2);
    if (document.hidden) continue;
    const screen = await screenAt(location.href, { headers: { "X-Live": "1" } }).catch(() => null);
    document.getElementById("gone").hidden = Boolean(screen?.getElementById("main"));
    for (const part of parts) {
      const fresh = screen?.getElementById(part.id);
      if (fresh && fresh.textContent !== part.textContent) renew(part, fresh);
    }
  }
}

// Update the counts, and any list that depends on a choice, whenever a choice changes.
function recount(form) {
  const checks = document.getElementById("checks");
  let [isDue, isBusy] = [false, false];
  form.addEventListener("change", async () => {
    isDue = true;
    if (isBusy) return;
    checks.setAttribute("aria-busy", (isBusy = true));
    let screen;
    while (isDue) {
      isDue = false;
      const body = new URLSearchParams(new FormData(form));
      screen = await screenAt(form.action, { method: "POST", body }).catch(() => null);
    }
    checks.setAttribute("aria-busy", (isBusy = false));
    const fresh = screen?.getElementById("checks");
    document.getElementById("gone").hidden = Boolean(screen);
    // Without it, the counts on the screen would not be those of the choices on the screen.
    const problem = screen?.querySelector("main > [role=alert]:not([hidden])");
    if (problem || !fresh) return checks.replaceChildren(...(problem ? [problem] : []));
    renew(checks, fresh);
    for (const part of form.querySelectorAll("[data-follows]")) {
      const lists = screen.getElementById(part.id);
      if (lists.dataset.follows === part.dataset.follows) continue;
      part.dataset.follows = lists.dataset.follows;
      renew(part, lists);
    }
  });
}

// Take files that are dropped anywhere on a form, and say at once if they are too large.
function receive(form) {
  const input = form.querySelector("input[type=file]");
  const measure = () => {
    const limit = Number(input.dataset.limit);
    const isOver = [...input.files].reduce((sum, file) => sum + file.size + 1024, 0) > limit;
    input.setCustomValidity(isOver ? `That is over ${limit / 2 ** 20} MiB, the most at once.` : "");
  };
  input.addEventListener("change", measure);
  form.addEventListener("dragleave", () => form.classList.remove("over"));
  form.addEventListener("dragover", (event) => {
    event.preventDefault();
    form.classList.add("over");
  });
  form.addEventListener("drop", (event) => {
    event.preventDefault();
    form.classList.remove("over");
    input.files = event.dataTransfer.files;
    measure();
    form.requestSubmit();
  });
}

const live = document.querySelectorAll("[data-live]");
if (live.length) follow(live);
document.querySelectorAll("form#mapping").forEach(recount);
document.querySelectorAll("form.drop").forEach(receive);
