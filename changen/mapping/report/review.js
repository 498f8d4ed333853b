// The verdicts: kept in the browser as they are given, and saved as the file that review.py reads.

const VERDICTS = ["accepted", "rejected"];

class Review {
  // `given` has the file's head, and those verdicts of an earlier review that fit no listed change.
  constructor(given, changes, onChange) {
    Object.assign(this, { given, changes, onChange, isKept: true });
    this.key = `changen review ${given.key}`;
    this.own = { verdicts: {}, others: [], isSaved: true };
    this.recall();
    addEventListener("storage", (event) => event.key === this.key && (this.recall(), onChange()));
    addEventListener("beforeunload", (event) => !this.isKept && !this.own.isSaved && event.preventDefault());
  }

  recall() {
    try {
      if (this.isKept) this.own = JSON.parse(localStorage.getItem(this.key)) ?? this.own;
    } catch {
      this.isKept = false;
    }
    for (const change of this.changes) change.verdict = this.own.verdicts[change.id] ?? change.applied;
  }

  // It starts from what is stored, as another tab may have added to that.
  update(edit, isSaved) {
    this.recall();
    edit(this.own);
    this.own.isSaved = isSaved;
    try {
      localStorage.setItem(this.key, JSON.stringify(this.own));
    } catch {
      this.isKept = false;
    }
    this.recall();
    this.onChange();
  }

  judge(change, verdict) {
    this.update((own) => (own.verdicts[change.id] = verdict), false);
  }

  save() {
    this.update(() => {}, true);
    const judged = this.changes.filter((one) => one.verdict);
    const own = judged.map((one) => ({ id: one.id, verdict: one.verdict, what: one.what, outline: one.wkt }));
    const byOutline = new Map([...this.given.others, ...this.own.others, ...own].map((one) => [one.outline, one]));
    const lines = [...byOutline.values()].map((one) => JSON.stringify(one)).join(",\n");
    const text = `${JSON.stringify(this.given.head).slice(0, -1)},\n"verdicts":[\n${lines}\n]}\n`;
    const href = URL.createObjectURL(new Blob([text], { type: "application/json" }));
    element("a", { href, download: this.given.name }).click();
  }

  // Adds a file's verdicts to those given here, and returns what to tell the user.
  open(text) {
    let file;
    try {
      file = JSON.parse(text);
    } catch {}
    const isSound = (one) => VERDICTS.includes(one?.verdict) && typeof one.outline === "string";
    const { review_format: format, scene } = this.given.head;
    if (file?.review_format !== format || !Array.isArray(file.verdicts) || !file.verdicts.every(isSound)) {
      return "That file is not a review that a report has saved.";
    }
    if (["width", "height", "patches"].some((name) => JSON.stringify(file.scene?.[name]) !== JSON.stringify(scene[name]))) {
      return "That review is of other images.";
    }
    const byOutline = new Map(this.changes.map((one) => [one.wkt, one]));
    const others = file.verdicts.filter((one) => !byOutline.has(one.outline));
    this.update((own) => {
      for (const one of file.verdicts) {
        if (byOutline.has(one.outline)) own.verdicts[byOutline.get(one.outline).id] = one.verdict;
      }
      own.others = [...new Map([...own.others, ...others].map((one) => [one.outline, one])).values()];
    }, this.own.isSaved);
    const rest = others.length ? ` ${counted(others.length)} of them fit no change here, and are saved with the rest.` : "";
    return `Verdicts read: ${counted(file.verdicts.length)}.${rest}`;
  }
}
