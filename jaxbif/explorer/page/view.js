// The view: one plain value, which states.py describes. It lives in the page's address, and only
// the user changes it. The server is sent the whole of it, and answers with it checked.

// In milliseconds. Typing is read after a pause, and a gesture's steps within the longer time are
// one step of the browser's history. Browsers ignore changes of the address that come more often.
const TYPING_PAUSE = 300, SAME_GESTURE = 1500, ADDRESS_INTERVAL = 120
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
  // The window that the map's axes are at, and the last gesture with its time.
  shownWindow: "",
  gesture: {kind: null, time: 0},
  addressTime: 0,
  timers: {},

  get isAnswered() {
    return this.form?.number === this.number && this.report?.number === this.number
  },

  // Every action of the user's ends here. Those of one continuing gesture have the same `kind`.
  change(changes, kind = null) {
    const last = this.gesture, time = performance.now()
    this.state = {...this.state, ...changes}
    this.gesture = {kind, time}
    const goesOn = kind !== null && kind === last.kind && time - last.time < SAME_GESTURE
    // In a notebook, the Back button belongs to the notebook.
    if (!goesOn && window.self === window.top) this.writeAddress("pushState")
    else this.updateAddress(kind === "typing" ? 0 : ADDRESS_INTERVAL)
    this.send(kind === "typing" ? TYPING_PAUSE : 0)
  },

  send(delay = 0) {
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
    this.send()
  },

  // A new page gets all that it needs from the address, so it is loaded once the server answers.
  async reconnect() {
    this.outage ||= "The connection is lost. Your view is kept, and returns with the server."
    controls.show()
    const answer = await fetch(location.href, {cache: "no-store"}).catch(() => null)
    const isAtRest = performance.now() - this.gesture.time > SAME_GESTURE
    if (answer?.ok && isAtRest) {
      this.writeAddress("replaceState")
      controls.keepFocus()
      return location.reload()
    }
    if (answer && !answer.ok) this.outage = await answer.text()
    this.timers.connection = setTimeout(() => this.reconnect(), RETRY_INTERVAL)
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
  },

  zoom({x0, x1, y0, y1}) {
    if (!this.form) return
    const window = [[x0, x1], [y0, y1]].map(([low, high], index) => {
      const [name, ...before] = this.state.window[index]
      const isUnmoved = low === before[0] && high === before[1]
      return [name, ...isUnmoved ? before : [low, high].map(x => rounded(x, (high - low) * DRAG_RESOLUTION))]
    })
    if (JSON.stringify(window) === JSON.stringify(this.state.window)) return
    this.shownWindow = JSON.stringify(window)
    this.change({window}, "zoom")
  },

  goHome() {
    if (this.form) this.change({window: this.state.window.map(([name]) => [name, null, null])})
  },

  choose({x, y}) {
    const [across, up] = this.form?.state.window ?? []
    const isWithin = (at, [, low, high]) => low <= at && at <= high
    if (across && isWithin(x, across) && isWithin(y, up))
      this.change({cell: {[across[0]]: x, [up[0]]: y}, click: true}, "click")
  },
}

function rounded(value, resolution) {
  const digits = Math.floor(Math.log10(Math.abs(value))) - Math.floor(Math.log10(resolution)) + 1
  return Number(value.toPrecision(Math.min(17, Math.max(4, digits))))
}

addEventListener("popstate", () => explorer.readAddress())
addEventListener("DOMContentLoaded", () => explorer.readAddress())
// A browser that kept the page while the user was elsewhere has closed its connection.
addEventListener("pageshow", event => { if (event.persisted) location.reload() })
addEventListener("load", () => {
  if (!explorer.channel) explorer.timers.connection = setTimeout(() => explorer.reconnect(), PATIENCE)
})
// Bokeh does not pan once the button has been held still for 0.3 s. This makes that ten minutes.
try { Bokeh.require("core/ui_gestures").UIGestures.press_threshold = 600000 } catch {}
