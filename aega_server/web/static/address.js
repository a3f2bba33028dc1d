// The URL's fragment, which holds the study's name and the filters so that a view can be shared.

const readFragment = () => new URLSearchParams(location.hash.slice(1));

// An empty text removes its key.
function updateFragment(entries) {
  const fragment = readFragment();
  for (const [key, text] of Object.entries(entries)) text ? fragment.set(key, text) : fragment.delete(key);
  history.replaceState(null, "", `#${fragment}`);
}

// The [quantity id, input states] pairs. A malformed fragment only loses its filters.
function readFilterStates() {
  try {
    return Object.entries(JSON.parse(readFragment().get("filters")) ?? {}).filter(([, states]) => Array.isArray(states));
  } catch {
    return [];
  }
}

function createStudyLink(name, text = name) {
  const link = createElement("a", { href: `#${new URLSearchParams({ study: name })}` }, text);
  link.dataset.key = name;
  return link;
}
