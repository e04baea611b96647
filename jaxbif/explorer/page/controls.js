// The controls show the view of view.js, and turn the user's actions into changes of it. They are
// the browser's own, which report only what the user does and never a value that a script has set.
// All text goes into the page as text.

// The button for a user's variables, which a list beside it chooses among.
const OTHER = "Other"
// Enough of a file for the server to find that it is too long for a model.
const MOST_BYTES = 2 ** 19
// In pixels. A narrower editor shows under 40 characters, and is widened when it is clicked.
const NARROW_EDITOR = 320

const $ = selector => document.querySelector(selector)
const $$ = selector => [...document.querySelectorAll(selector)]

function element(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties)
  made.append(...children)
  return made
}

// Builds an element's children anew only if `content` has changed, so that they keep the focus.
function rebuild(parent, content, build) {
  const key = JSON.stringify(content)
  if (parent.builtFrom !== key) parent.replaceChildren(...build())
  parent.builtFrom = key
}

function offer(select, names, chosen, label = name => name) {
  rebuild(select, names, () => names.map(name => element("option", {value: name}, label(name))))
  if (select.value !== chosen) select.value = chosen
}

// A number that is being typed stays, and so does one that has just been refused.
function showNumber(box, name, value) {
  const isRefused = explorer.form.number === explorer.number && name in explorer.form.refused
  box.ariaInvalid = isRefused
  if (box.isBeingTyped || (isRefused && box.value) || typeof value === "object") return
  if (box.value !== String(value)) box.value = value
}

function onNumber(box, action) {
  box.oninput = () => { box.isBeingTyped = true }
  box.onblur = () => { box.isBeingTyped = false }
  box.onchange = () => { box.isBeingTyped = false; action() }
}

function download(blob, name) {
  const link = element("a", {href: URL.createObjectURL(blob), download: name})
  link.click()
  setTimeout(() => URL.revokeObjectURL(link.href), PATIENCE)
}

const controls = {
  editor: $(".source textarea"),
  axes: [..."xy"].map(axis => ["axis select", "low input", "high input"].map(part => $(`.${axis}-${part}`))),
  // Where each name last was as an axis of this model.
  visited: new Map(),
  closedNotes: new Set(),
  // The file that is to be exported once the picture is finished, and what became of the last.
  pendingExport: null,
  exportNote: null,

  show() {
    const {state, form} = explorer
    this.showText()
    this.showReport()
    $("#link").href = explorer.address
    if (!form || !Array.isArray(state.window)) return
    if ($("#name").textContent !== form.name) this.visited.clear()
    document.title = `${form.name} · jaxbif`
    $("#name").textContent = form.name
    $("#description").textContent = form.description
    for (const [name, ...limits] of form.state.window) this.visited.set(name, limits)
    state.window.forEach(([name, ...limits], index) => {
      const [choice, ...boxes] = this.axes[index]
      offer(choice, form.names, name)
      boxes.forEach((box, end) => showNumber(box, name, limits[end]))
    })
    this.showSliders()
    this.showLayers()
    document.body.classList.toggle("has-cell", Boolean(state.cell))
    const axes = state.window.map(([name]) => name)
    $("#charted").hidden = !form.states.length
    offer($(".shown-state select"), form.states, state.shown ?? form.states[0])
    offer($(".other-state select"), form.states, state.against ?? form.states[1] ?? form.states[0])
    offer($(".along select"), axes, state.along ?? axes[0])
  },

  showText() {
    const {state, form} = explorer, text = state.draft ?? state.text ?? state.file?.[1]
    if (typeof text === "string" && this.editor.value !== text) this.editor.value = text
    const count = this.editor.value.split("\n").length, faulty = form?.faulty_lines ?? []
    rebuild($("#lines"), [count, faulty], () => Array.from({length: count}, (_, index) =>
      element("div", {className: faulty.includes(index + 1) ? "faulty" : ""}, String(index + 1).padStart(4))))
    $("#lines").scrollTop = this.editor.scrollTop
    $("#save").disabled = !this.editor.value
    if (!form) return
    this.editor.placeholder = form.placeholder
    const pieces = () => form.fault.map((piece, index) => index % 2 && piece ? element("mark", {}, piece) : piece)
    rebuild($(".messages"), [form.fault, form.remarks], () =>
      form.fault.length ? [element("p", {className: "problem"}, ...pieces())]
        : form.remarks ? [element("p", {}, form.remarks)] : [])
  },

  showSliders() {
    const {state, form} = explorer, sliders = form.groups.flatMap(group => group.sliders)
    const layout = form.groups.map(({sliders, remark}) => [sliders.map(x => [x.name, x.has_stops]), remark])
    rebuild($("#sliders"), layout, () => form.groups.filter(group => group.sliders.length).flatMap(group => [
      element("h2", {}, group.title),
      ...group.sliders.map(slider => this.newSlider(slider)),
      ...group.remark ? [element("p", {className: "muted"}, group.remark)] : [],
    ]))
    const isAnswered = form.number === explorer.number
    $$(".setting").forEach((row, index) => {
      const [, slider, box] = row.children, {name, value, track, position} = sliders[index]
      // A track that changed under the pointer would make the slider jump.
      if (isAnswered && !slider.matches(":active")) Object.assign(slider, track, {value: position})
      showNumber(box, name, isAnswered ? value : state.values?.[name] ?? value)
    })
  },

  newSlider({name, has_stops}) {
    const slider = element("input", {type: "range", ariaLabel: name})
    const box = element("input", {ariaLabel: `The value of ${name}`, autocomplete: "off"})
    const set = (value, kind) => explorer.change({values: {...explorer.state.values, [name]: value}}, kind)
    slider.oninput = () => set(has_stops ? {stop: slider.valueAsNumber} : slider.valueAsNumber, `slider ${name}`)
    onNumber(box, () => set(box.value))
    return element("div", {className: "setting"}, element("span", {className: "name", title: name}, name), slider, box)
  },

  showLayers() {
    const {state, form} = explorer, isOwn = form.user_layers.includes(state.layer)
    const labels = [...form.layers, ...form.user_layers.length ? [OTHER] : []]
    const choose = label => explorer.change({layer: label === OTHER ? form.user_layers[0] : label})
    rebuild($("#layers"), labels, () => labels.map(label => element("button", {onclick: () => choose(label)}, label)))
    for (const button of $$("#layers button")) button.ariaPressed = button.textContent === (isOwn ? OTHER : state.layer)
    $("#curves").ariaPressed = Boolean(state.curves)
    $(".variables").hidden = !isOwn
    offer($(".variables select"), form.user_layers, state.layer, name => name.slice(`${OTHER}: `.length))
  },

  showReport() {
    const {form, outage, state} = explorer, report = explorer.isAnswered && !outage ? explorer.report : null
    if (form) $(".status span").textContent = outage ? "Not connected." : report?.status ?? "Working…"
    Object.assign($(".status progress"), {hidden: Boolean(outage) || report?.progress === null, value: report?.progress ?? 0})
    const command = $(".command textarea")
    if (command.value !== (report?.command ?? "")) command.value = report?.command ?? ""
    if (report?.equilibria)
      offer($(".equilibria select"), report.equilibria, report.equilibrium, name => name.replaceAll("_", " "))
    $(".equilibria").hidden = state.layer !== "Stability" || !$(".equilibria option")
    this.exportIfFinished(report)
    // Notes stay while an answer is on its way, so that they do not flicker.
    const refused = Object.values(form?.refused ?? {}).map(text => [text, true])
    const notes = [[outage, true], this.exportNote ?? [], ...refused, ...explorer.report?.notes ?? []].filter(([text]) => text)
    for (const text of this.closedNotes)
      if (report?.progress === null && !notes.some(([other]) => other === text)) this.closedNotes.delete(text)
    const open = notes.filter(([text]) => !this.closedNotes.has(text))
    const close = text => { this.closedNotes.add(text); this.showReport() }
    rebuild($(".notes"), open, () => open.map(([text, isFailure]) => element(
      "p", {className: isFailure ? "note failure" : "note"}, element("span", {}, text),
      element("button", {className: "close", ariaLabel: "Close the note", onclick: () => close(text)}, "×"))))
  },

  exportIfFinished(report) {
    const pending = this.pendingExport
    if (!pending) return
    const isGone = pending.number !== explorer.number
    this.exportNote = ["The export begins once the picture is finished.", false]
    if (!isGone && report?.progress !== null) return
    this.pendingExport = this.exportNote = null
    if (isGone) this.exportNote = ["Nothing was exported, since the view changed before it was finished.", true]
    else this.fetchExport(pending)
  },

  async fetchExport({suffix, number}) {
    const name = `${explorer.form.name}.${suffix}`
    try {
      const answer = await fetch(`${$("#side").dataset.downloads.replace("SUFFIX", suffix)}&request=${number}`)
      if (!answer.ok) throw new Error(await answer.text())
      download(await answer.blob(), name)
    } catch (error) {
      this.exportNote = [`Nothing was exported. ${error.message}`, true]
      this.showReport()
    }
  },

  // The text as the server has read it leaves out what no longer holds, such as old equilibria.
  save() {
    const {form, state} = explorer, isRead = form?.number === explorer.number && state.draft == null
    const text = (isRead && form.saved) || this.editor.value
    download(new Blob([text], {type: "application/toml"}), `${form?.name ?? "model"}.toml`)
  },

  open(file) {
    const reader = new FileReader()
    reader.onload = () => explorer.change({upload: [file.name, reader.result.split("base64,")[1] ?? ""]})
    reader.readAsDataURL(file.slice(0, MOST_BYTES))
  },

  // The cell's charts are hidden meanwhile, and come back with the next click on the map.
  widen(isWide) {
    document.body.classList.toggle("is-wide", isWide)
    $("#widen").ariaPressed = isWide
  },

  chooseAxis(index, name) {
    const window = [...explorer.state.window]
    if (name === window[1 - index][0]) window.reverse()
    else window[index] = [name, ...this.visited.get(name) ?? [null, null]]
    explorer.change({window})
  },

  // Both boxes are read, since a range may be moved past itself one end at a time.
  setLimits(index) {
    const [, low, high] = this.axes[index], {window} = explorer.state
    if (window) explorer.change({window: window.with(index, [window[index][0], low.value, high.value])})
  },

  listen() {
    this.axes.forEach(([choice, ...boxes], index) => {
      choice.onchange = () => this.chooseAxis(index, choice.value)
      for (const box of boxes) onNumber(box, () => this.setLimits(index))
    })
    const fields = {equilibria: "equilibrium", variables: "layer", "shown-state": "shown", "other-state": "against", along: "along"}
    for (const [name, field] of Object.entries(fields))
      $(`.${name} select`).onchange = event => explorer.change({[field]: event.target.value})
    this.editor.oninput = () => explorer.type(this.editor.value)
    this.editor.onclick = () => { if (this.editor.clientWidth < NARROW_EDITOR) this.widen(true) }
    this.editor.onscroll = () => { $("#lines").scrollTop = this.editor.scrollTop }
    $("#curves").onclick = () => explorer.change({curves: !explorer.state.curves})
    $("#close").onclick = () => explorer.change({cell: null})
    $("#widen").onclick = () => this.widen($("#widen").ariaPressed !== "true")
    $("#new").onclick = () => explorer.change({is_blank: true})
    $("#open").onclick = () => $("#upload").click()
    $("#upload").onchange = ({target}) => { this.open(target.files[0]); target.value = "" }
    $("#save").onclick = () => this.save()
    for (const button of $$("[data-suffix]"))
      button.onclick = () => {
        this.pendingExport = {suffix: button.dataset.suffix, number: explorer.number}
        this.showReport()
      }
    for (const tab of $$("#tabs button"))
      tab.onclick = () => {
        for (const each of $$("#tabs button")) {
          each.ariaPressed = each === tab
          $(`#${each.dataset.panel}`).hidden = each !== tab
        }
      }
  },
}

controls.listen()
