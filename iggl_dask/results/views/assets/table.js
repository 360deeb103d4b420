// Strings go in as text nodes, so a name is never read as markup.
function make(tag, properties = {}, ...children) {
  const element = Object.assign(document.createElement(tag), properties);
  element.append(...children);
  return element;
}

const small = (size) => (size < 0.001 ? size.toExponential(0) : size.toFixed(3));

function signed(value) {
  if (!value) return "0";
  return (value < 0 ? "−" : "+") + small(Math.abs(value));
}

function bar(value, largest) {
  const fill = make("span", { className: value < 0 ? "negative" : "positive" });
  fill.style.width = `${(100 * Math.abs(value)) / (largest || 1)}%`;
  return make("span", { className: "bar" }, fill);
}

// A table to filter and sort, a page at a time. A column has `values`, or `nodes` to link to.
// Returns a function that restricts it to the rows that pass a test.
function showTable(holder, columns, names, onNode) {
  const PAGE = 15;
  const percent = (value) => `${+(100 * value).toFixed(1)}%`;
  const fixed = (value) => value.toFixed(3);
  const chance = (value) => (value < 1e-99 ? "< 1e-99" : small(value));
  const formats = {
    partial_correlation: signed,
    expected_influence: signed,
    strength: fixed,
    strength_lower: fixed,
    strength_upper: fixed,
    bridge_strength: fixed,
    predictability: percent,
    community: String,
    lower: signed,
    upper: signed,
    standard_error: small,
    difference: signed,
    p_value: chance,
    q_value: chance,
    frequency: percent,
    recurrence: percent,
    sign_agreement: percent,
  };
  const plain = (value) =>
    value.toLocaleString("en", Math.abs(value) < 1000 ? { maximumSignificantDigits: 4 } : {});
  for (const column of columns) {
    column.values ??= column.nodes.map((id) => names[id]);
    column.numeric = !column.values.some((value) => typeof value === "string");
    column.className = column.numeric ? "number" : column.key;
    column.largest = column.values.reduce((most, value) => Math.max(most, Math.abs(value)), 0);
  }
  const all = columns[0].values.map((_, row) => row);
  const texts = columns.filter((column) => !column.numeric);
  let [rows, page, isAdmitted] = [all, 0, () => true];

  function cell(column, row) {
    const value = column.values[row];
    const element = make("td", { className: column.className });
    if (column.nodes) {
      element.append(make("button", { title: value, onclick: () => onNode(column.nodes[row]) }, value));
    } else if (value !== null) {
      element.append(column.numeric ? (formats[column.key.replace(/(?<=^partial_correlation)_.*/s, "")] ?? plain)(value) : value);
    }
    if (column.key === "partial_correlation") element.append(bar(value, column.largest));
    return element;
  }

  function turn(to) {
    page = to;
    const shown = rows.slice(page * PAGE, (page + 1) * PAGE);
    body.replaceChildren(...shown.map((row) => make("tr", {}, ...columns.map((c) => cell(c, row)))));
    const [first, last] = [page * PAGE + 1, page * PAGE + shown.length];
    status.textContent = rows.length ? `${first}–${last} of ${plain(rows.length)}` : "None";
    back.disabled = page === 0;
    next.disabled = last === rows.length;
  }

  function refilter() {
    const query = filter.value.trim().toLowerCase();
    const matches = (row) => texts.some(({ values }) => values[row].toLowerCase().includes(query));
    rows = all.filter((row) => isAdmitted(row) && (!query || matches(row)));
    turn(0);
  }

  function sortBy({ values, numeric }, heading) {
    const before = heading.getAttribute("aria-sort");
    const descending = before ? before === "ascending" : numeric;
    for (const other of headings) other.removeAttribute("aria-sort");
    heading.setAttribute("aria-sort", descending ? "descending" : "ascending");
    const compare = numeric ? (a, b) => a - b : new Intl.Collator("en", { numeric: true }).compare;
    const blanksLast = (a, b) => (values[a] === null) - (values[b] === null);
    all.sort((a, b) => blanksLast(a, b) || compare(values[a], values[b]) * (descending ? -1 : 1));
    refilter();
  }

  const headings = columns.map((column) => {
    const button = make("button", { onclick: () => sortBy(column, button.parentNode) }, column.title);
    return make("th", { className: column.className }, button);
  });
  const filter = make("input", { type: "search", placeholder: "Filter", ariaLabel: "Filter" });
  filter.oninput = refilter;
  const status = make("span", { className: "hint" });
  const back = make("button", { ariaLabel: "Previous page", onclick: () => turn(page - 1) }, "‹");
  const next = make("button", { ariaLabel: "Next page", onclick: () => turn(page + 1) }, "›");
  const body = make("tbody");
  const table = make("table", {}, make("thead", {}, make("tr", {}, ...headings)), body);
  holder.append(
    make("div", { className: "tools" }, filter, status, back, next),
    make("div", { className: "scroll" }, table),
  );
  turn(0);
  return (test) => {
    isAdmitted = test;
    refilter();
  };
}
