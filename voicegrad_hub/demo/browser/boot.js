// Gradio runs this with `element`, and page.py adds `given`. Inside a <gradio-app>, the server is not the page's own.
const loaded = performance.getEntriesByType("resource").map((entry) => entry.name.match(/^(.*?)\/+config(\?.*)?$/)?.[1]);
const embedded = element.closest("gradio-app")?.getAttribute("src");
const found = embedded || window.gradio_config?.root || loaded.findLast(Boolean) || ".";
const root = new URL(found, location.href).href.replace(/\/+$/, "");
import(`${root}${given.scripts}/app.js`)
  .then(({ start }) => start(element, root, given))
  .catch((error) => (element.querySelector("#starting").textContent = `The page could not start (${error.message}). Reload it.`));
