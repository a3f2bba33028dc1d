"use strict";
// DOM helpers. Strings enter the page only as text nodes, so markup in them never runs.

const getElement = (id) => document.getElementById(id);

// Falsy children are skipped, here and in setContent.
function createElement(tag, properties, ...children) {
  const node = Object.assign(document.createElement(tag), properties);
  node.append(...children.filter(Boolean));
  return node;
}

const listControls = (container) => [...container.querySelectorAll("a, button, input, summary")];

// If the focus was inside, it moves to the control with the same `data-key`, or else the same index.
function setContent(id, ...children) {
  const [container, focused] = [getElement(id), document.activeElement];
  const index = container.contains(focused) ? listControls(container).indexOf(focused) : -1;
  container.replaceChildren(...children.filter(Boolean));
  if (index < 0) return;
  const controls = listControls(container);
  const sameKey = controls.find((control) => focused.dataset.key && control.dataset.key === focused.dataset.key);
  (sameKey ?? controls[index])?.focus({ preventScroll: true });
}

// Sets a menu's [text, value] entries and keeps its selection. An update would close an open menu, so it waits for blur.
function setMenuEntries(id, entries) {
  const menu = getElement(id);
  menu.onblur = () => setMenuEntries(id, entries);
  if (document.activeElement === menu && menu.length) return;
  if (String([...menu.options].map(({ text, value }) => [text, value])) === String(entries)) return;
  const selected = menu.value;
  setContent(id, ...entries.map(([text, value]) => new Option(text, value, false, String(value) === selected)));
}

const createNote = (text) => createElement("small", {}, text);

const createTagLine = (texts) =>
  texts.some(Boolean) && createElement("small", {}, ...texts.map((text) => text && createElement("span", { className: "tag" }, text)));

function createRankBadge({ rank, color }) {
  const badge = createElement("span", { className: "rank" }, String(rank + 1));
  badge.style.background = color;
  return badge;
}

function createFamilyBadge({ number, color }) {
  const badge = createElement("span", { className: "family" }, `family ${number}`);
  badge.style.color = color;
  return badge;
}
