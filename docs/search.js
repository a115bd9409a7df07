// Searches the manual without a web worker or a request, which browsers forbid for local files.
// site_layout.py puts lunr and the constant SECTIONS before this script.
(function () {
  const results = document.getElementById("mkdocs-search-results");
  const input = document.getElementById("mkdocs-search-query");
  if (!results) return;

  const index = lunr(function () {
    this.field("title", { boost: 5 });
    this.field("text");
    SECTIONS.forEach((section, id) => this.add({ id, ...section }));
  });

  function showSection(section) {
    const article = results.appendChild(document.createElement("article"));
    const heading = article.appendChild(document.createElement("h3"));
    const link = heading.appendChild(document.createElement("a"));
    link.href = section.location.replace(/^#/, "index.html#");
    link.textContent = section.title;
    article.appendChild(document.createElement("p")).textContent = section.text.slice(0, 200);
  }

  function search() {
    const words = input.value.replace(/[:^~+*-]/g, " ").trim();
    const matches = words ? index.search(words) : [];
    results.textContent = matches.length ? "" : results.dataset.noResultsText;
    matches.forEach((match) => showSection(SECTIONS[match.ref]));
  }

  input.value = new URLSearchParams(location.search).get("q") || "";
  input.addEventListener("input", search);
  search();
})();
