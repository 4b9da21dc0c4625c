// A member of the lounge. The page's query names the member, and where the host is.

const query = new URLSearchParams(location.search);
const member = query.get("name") ?? "guest";
const room = `${query.get("host") ?? "http://127.0.0.1:8080"}/call/lounge`;
const [list, form] = [document.getElementsByTagName("ul")[0], document.forms[0]];

const events = new EventSource(`${room}/join?arguments=${encodeURIComponent(JSON.stringify({ name: member }))}`);
events.addEventListener("message", ({ data }) => {
  const { item, error } = JSON.parse(data);
  const shown = list.appendChild(document.createElement("li"));
  // After `end` or `error`, the browser joins again by itself.
  shown.textContent = item ? `${item.name}: ${item.text}` : (error?.detail ?? "put out");
});

form.addEventListener("submit", (event) => {
  event.preventDefault();
  const text = form.getElementsByTagName("input")[0].value;
  fetch(`${room}/say`, { method: "POST", body: JSON.stringify({ name: member, text }) });
  form.reset();
});
