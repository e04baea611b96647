// The view: one plain value, which states.py describes. It lives in the page's address, and only
// the user changes it. The server is sent the whole of it, and answers with it checked.

// All times are in milliseconds. These gestures are sent to the server once they pause.
const PAUSES = {typing: 300, zoom: 120}
// A gesture's steps within the first time are one step of the browser's history. Browsers ignore
// changes of the address that come more often than the second.
const SAME_GESTURE = 1500, ADDRESS_INTERVAL = 120
// A page that has not reached its server after so long tries again, and then at these intervals.
const PATIENCE = 30000, RETRY_INTERVAL = 1000
// A dragged limit is rounded to this share of its axis, so that it is short enough to read.
const DRAG_RESOLUTION = 1 / 2000

const explorer = {
  state: {},
  // The number of the latest request. An answer to an earlier one is out of date.
  number: 0,
  // The server's latest answers, which page.py describes.
  form: null,
  report: null,
  // What to tell the user while the server cannot be reached.
  outage: "",
  channel: null,
  plot: null,
  // The window that the map's axes are at, their limits before rounding, and the last gesture.
  shownWindow: "",
  knownLimits: null,
  gesture: {kind: null, time: 0},
  addressTime: 0,
  // The views of the texts since the user last did anything but type.
  viewsByText: new Map(),
  timers: {},

  get isAnswered() {
    return this.report?.number === this.number
  },

  // Every action of the user's ends here. Those of one continuing gesture have the same `kind`.
  change(changes, kind = null) {
    const last = this.gesture, time = performance.now()
    this.state = {...this.state, ...changes}
    this.gesture = {kind, time}
    if (kind !== "typing") this.viewsByText.clear()
    const goesOn = kind !== null && kind === last.kind && time - last.time < SAME_GESTURE
    // In a notebook, the Back button belongs to the notebook.
    if (!goesOn && window.self === window.top) this.writeAddress("pushState")
    else this.updateAddress(kind === "typing" ? 0 : ADDRESS_INTERVAL)
    this.send(PAUSES[kind] ?? 0)
  },

  // Going back to a text brings back its view, which a text on the way may have changed for good.
  type(draft) {
    const {state} = this
    if (state.file && state.draft === null) this.viewsByText.set(state.text ?? state.file[1], state)
    const changes = this.viewsByText.get(draft) ?? {draft}
    this.change({...changes, upload: undefined, is_blank: undefined}, "typing")
  },

  send(delay = 0) {
    controls.exportNote = null
    const request = JSON.stringify({number: ++this.number, state: this.state})
    const deliver = () => { if (this.channel && !this.outage) this.channel.request = request }
    clearTimeout(this.timers.request)
    if (delay) this.timers.request = setTimeout(deliver, delay)
    else deliver()
    controls.show()
  },

  readAddress() {
    try {
      this.state = {...JSON.parse(decodeURIComponent(location.hash.slice(1)) || "{}")}
    } catch {
      // The server says that this is no view.
      this.state = {window: "unreadable"}
    }
    this.gesture = {kind: null, time: 0}
    this.viewsByText.clear()
    clearTimeout(this.timers.address)
    this.send()
  },

  get address() {
    const brief = JSON.stringify(this.state, (key, value) => value === null && key in this.state ? undefined : value)
    // These characters are safe in an address, and keep it readable.
    return "#" + encodeURIComponent(brief).replace(/%(2C|3A|3D|2F|5B|5D|7B|7D)/g, decodeURIComponent)
  },

  writeAddress(method) {
    clearTimeout(this.timers.address)
    this.addressTime = performance.now()
    try {
      history[method](null, "", this.address)
    } catch {
      this.updateAddress(RETRY_INTERVAL)
    }
  },

  updateAddress(interval) {
    const wait = this.addressTime + interval - performance.now()
    clearTimeout(this.timers.address)
    if (location.hash === this.address) return
    if (wait <= 0) this.writeAddress("replaceState")
    else this.timers.address = setTimeout(() => this.writeAddress("replaceState"), wait)
  },

  connect() {
    const [bokeh] = Bokeh.documents
    clearTimeout(this.timers.connection)
    this.channel = bokeh.get_model_by_name("channel")
    this.plot = bokeh.get_model_by_name("map")
    this.outage = this.shownWindow = ""
    this.send()
  },

  awaitConnection(delay) {
    clearTimeout(this.timers.connection)
    this.timers.connection = setTimeout(() => this.reconnect(), delay)
  },

  // A new session needs nothing but the view. Only Bokeh's parts are taken from its page, since a
  // reload would drop the keys that are pressed meanwhile.
  async reconnect() {
    this.outage ||= "The connection is lost. Your view is kept, and returns with the server."
    controls.show()
    try {
      const answer = await fetch(location.href), text = await answer.text()
      if (answer.ok) return this.embed(new DOMParser().parseFromString(text, "text/html"))
      this.outage = text
    } catch {
      // The server cannot be reached yet.
    }
    this.awaitConnection(RETRY_INTERVAL)
  },

  embed(page) {
    const placesIn = whole => [...whole.querySelectorAll("[data-root-id]")], places = placesIn(page)
    for (const old of Bokeh.documents.splice(0)) old.clear()
    placesIn(document).forEach((old, index) => old.replaceWith(places[index]))
    $("#side").dataset.downloads = page.querySelector("#side").dataset.downloads
    for (const old of $$("#own ~ script")) old.remove()
    // A parsed script does not run, but a copy of it does.
    for (const {type, id, text} of page.querySelectorAll("#own ~ script"))
      document.body.append(element("script", {type, id, text}))
    this.awaitConnection(PATIENCE)
  },

  takeForm(text) {
    const form = JSON.parse(text)
    if (form.number !== this.number) return
    this.form = form
    this.state = form.state
    this.updateAddress(this.gesture.kind ? ADDRESS_INTERVAL : 0)
    this.moveAxes()
    controls.show()
  },

  takeReport(text) {
    this.report = JSON.parse(text)
    controls.showReport()
  },

  // Axes that a gesture has put there already are left alone, since the next may have begun.
  moveAxes() {
    const wanted = JSON.stringify(this.state.window), [across, up] = this.state.window
    if (wanted === this.shownWindow) return
    this.shownWindow = wanted
    this.plot.x_range.setv({start: across[1], end: across[2]})
    this.plot.y_range.setv({start: up[1], end: up[2]})
    this.knownLimits = this.limits
  },

  get limits() {
    return [this.plot.x_range, this.plot.y_range].map(({start, end}) => [start, end])
  },

  // Bokeh reports a gesture half a second after it, so each move of the axes is taken at once.
  zoom() {
    if (!this.shownWindow || !this.state.window || String(this.limits) === String(this.knownLimits)) return
    const {limits, knownLimits} = this
    this.knownLimits = limits
    // Bokeh's own arithmetic can fail at the limit of the precision.
    if (!limits.flat().every(Number.isFinite)) {
      this.shownWindow = ""
      return this.send()
    }
    const window = this.state.window.map((axis, index) => {
      const [low, high] = limits[index], resolution = (high - low) * DRAG_RESOLUTION
      const isUnmoved = String(limits[index]) === String(knownLimits[index])
      return isUnmoved ? axis : [axis[0], rounded(low, resolution), rounded(high, resolution)]
    })
    this.shownWindow = JSON.stringify(window)
    this.change({window}, "zoom")
  },

  goHome() {
    if (this.form) this.change({window: this.state.window.map(([name]) => [name, null, null])})
  },

  choose({x, y}) {
    const [across, up] = this.form?.state.window ?? []
    const isWithin = (at, [, low, high]) => low <= at && at <= high
    if (!(across && isWithin(x, across) && isWithin(y, up))) return
    controls.widen(false)
    this.change({cell: {[across[0]]: x, [up[0]]: y}, click: true}, "click")
  },
}

function rounded(value, resolution) {
  if (Math.abs(value) < resolution) return 0
  const digits = Math.floor(Math.log10(Math.abs(value))) - Math.floor(Math.log10(resolution)) + 1
  return Number(value.toPrecision(Math.min(17, Math.max(4, digits))))
}

addEventListener("popstate", () => explorer.readAddress())
addEventListener("DOMContentLoaded", () => explorer.readAddress())
// A browser that kept the page while the user was elsewhere has closed its connection.
addEventListener("pageshow", event => { if (event.persisted) location.reload() })
addEventListener("load", () => {
  if (!explorer.channel) explorer.awaitConnection(PATIENCE)
})
// Bokeh does not pan once the button has been held still for 0.3 s. This makes that ten minutes.
try { Bokeh.require("core/ui_gestures").UIGestures.press_threshold = 600000 } catch {}
