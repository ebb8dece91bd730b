// The browser of groups. Data reaches the page only through textContent, so it stays text.
(function () {
  "use strict";
  const source = document.getElementById("data");
  if (!source) return;
  const arms = [].concat(JSON.parse(source.textContent));
  let data = arms[0];
  const PAGE = 12;
  const COLUMNS = [["group", "group"], ["n_treated", "treated"], ["n_control", "controls"], ["loss", "loss"]];
  if (data.outcome) COLUMNS.push(["cate", "CATE"]);
  const state = { key: "n_treated", descending: true, page: 0, chosen: null, found: data.groups };
  const byId = (id) => document.getElementById(id);

  function add(parent, tag, text, className) {
    const element = parent.appendChild(document.createElement(tag));
    if (text !== undefined) element.textContent = text;
    if (className) element.className = className;
    return element;
  }

  function figure(value) {
    if (value === null) return "unknown";
    if (Number.isInteger(value) || Math.abs(value) >= 1000) return Math.round(value).toLocaleString("en");
    return String(Number(value.toPrecision(3)));
  }

  // A number finds a group, a unit or a whole value; other words find any part of `name=value`.
  function finds(group, word) {
    if (String(group.group) === word || group.members.some((m) => m[1].toLowerCase() === word)) return true;
    return group.values.some((value, j) => {
      if (value === null) return false;
      const parts = value.toLowerCase().split(/\s+/);
      if (!isNaN(word)) return parts.includes(word);
      if (word.indexOf("=") > 0 && `${data.covariates[j]}=${value}`.toLowerCase().startsWith(word)) return true;
      return parts.some((part) => part.startsWith(word));
    });
  }

  function showGroup(group) {
    const detail = byId("detail");
    detail.replaceChildren();
    if (!group) return;
    add(detail, "h3", `Group ${group.group}`);
    let words = `${figure(group.n_treated)} treated and ${figure(group.n_control)} ` +
      `${group.n_control === 1 ? "control" : "controls"}, at a loss of ${figure(group.loss)}.`;
    if (data.outcome) words += ` CATE ${figure(group.cate)}` + (group.se ? ` (standard error ${figure(group.se)}).` : ".");
    if (group.members.length && group.members.length < group.n_treated + group.n_control) words += ` ${group.members.length} members are shown.`;
    add(detail, "p", words);
    const scrolling = add(detail, "div", undefined, "wide");
    Object.assign(scrolling, { tabIndex: 0, role: "region", ariaLabel: `The members of group ${group.group}` });
    const table = add(scrolling, "table");
    const line = (part, label, shared, cell, className) => {
      const row = add(part, "tr", undefined, className);
      add(row, "th", label);
      add(row, "td", shared, "shared");
      for (const member of group.members) add(row, "td", cell(member), member[0] ? "treated" : "control");
    };
    line(add(table, "thead"), "", "matched on", (m) => (m[0] ? "treated" : "control"));
    const body = add(table, "tbody");
    if (group.members.length) line(body, data.unit, "", (m) => m[1]);
    if (group.members.length && data.outcome) line(body, data.outcome, "", (m) => m[2], "outcome");
    data.covariates.forEach((name, j) => {
      const value = group.values[j];
      line(body, name, value === null ? data.dropped : value, (m) => m[3 + j], value === null ? "dropped" : "");
    });
  }

  function draw() {
    const sign = state.descending ? -1 : 1;
    state.found.sort((a, b) => sign * (a[state.key] - b[state.key]) || a.group - b.group);
    const start = state.page * PAGE;
    const shown = state.found.slice(start, start + PAGE);
    if (!shown.includes(state.chosen)) state.chosen = shown[0];
    const body = byId("groups").tBodies[0];
    body.replaceChildren();
    for (const group of shown) {
      const row = add(body, "tr", undefined, group === state.chosen ? "chosen" : "");
      add(add(row, "td"), "button", String(group.group));
      for (const [key] of COLUMNS.slice(1)) add(row, "td", figure(group[key]));
      row.addEventListener("click", () => {
        state.chosen = group;
        for (const other of body.rows) other.className = other === row ? "chosen" : "";
        showGroup(group);
      });
    }
    COLUMNS.forEach(([key], k) => {
      const order = key !== state.key ? "none" : state.descending ? "descending" : "ascending";
      byId("groups").tHead.rows[0].cells[k].setAttribute("aria-sort", order);
    });
    byId("found").textContent = shown.length
      ? `${figure(start + 1)} to ${figure(start + shown.length)} of ${figure(state.found.length)}`
      : "No group here fits.";
    byId("previous").disabled = state.page === 0;
    byId("next").disabled = start + PAGE >= state.found.length;
    showGroup(state.chosen);
  }

  function change(update) {
    Object.assign(state, { page: 0, chosen: null }, update);
    draw();
  }

  for (const [key, label] of COLUMNS) {
    add(add(byId("groups").tHead.rows[0], "th"), "button", label).addEventListener("click", () =>
      change({ key, descending: key === state.key && !state.descending }));
  }
  byId("search").addEventListener("input", (event) => {
    const query = event.target.value.toLowerCase().trim();
    const words = query.split(/\s+/).filter(Boolean);
    change({ found: data.groups.filter((g) => finds(g, query) || words.every((word) => finds(g, word))) });
  });
  if (arms.length > 1) {
    const menu = document.createElement("select");
    byId("search").before(menu);
    menu.setAttribute("aria-label", "The arm that is compared with the control");
    for (const arm of arms) add(menu, "option", arm.arm);
    menu.addEventListener("change", () => {
      data = arms[menu.selectedIndex];
      byId("search").value = "";
      change({ found: data.groups });
    });
  }
  byId("previous").addEventListener("click", () => change({ page: state.page - 1 }));
  byId("next").addEventListener("click", () => change({ page: state.page + 1 }));
  draw();
})();
