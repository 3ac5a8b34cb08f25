//go:build js && wasm

package spa

import (
	"context"
	"errors"
	"fmt"
	"syscall/js"
	"time"
)

// browser is the real window.
type browser struct{ win, doc js.Value }

func openWindow() (window, error) {
	win := js.Global()
	if !win.Get("document").Truthy() {
		return nil, fmt.Errorf("stageline: spa: Run needs a page, and there is no document here: %w", errors.ErrUnsupported)
	}
	return browser{win, win.Get("document")}, nil
}

func (b browser) location() string { return b.win.Get("location").Get("href").String() }

func (b browser) resolve(ref string) (href string) {
	defer func() { _ = recover() }() // URL throws for what it cannot parse
	return b.win.Get("URL").New(ref, b.doc.Get("baseURI")).Get("href").String()
}

func (b browser) listen(t *tab) (stop func()) {
	// On the window, so that the application's own handlers have the first word.
	listeners := map[string]js.Func{
		"click": callback(func(event js.Value) {
			if c, ok := b.readClick(event); ok && t.clicked(c) {
				event.Call("preventDefault")
			}
		}),
		"popstate": callback(func(js.Value) { t.traversed(b.location()) }),
		"pagehide": callback(func(event js.Value) { t.hidden(event.Get("persisted").Truthy()) }),
	}
	for name, fn := range listeners {
		b.win.Call("addEventListener", name, fn)
	}
	return func() {
		for name, fn := range listeners {
			b.win.Call("removeEventListener", name, fn)
			fn.Release()
		}
	}
}

func callback(fn func(arg js.Value)) js.Func {
	return js.FuncOf(func(_ js.Value, args []js.Value) any {
		fn(args[0])
		return nil
	})
}

// readClick finds the link that was clicked, inside an open shadow root too.
func (b browser) readClick(event js.Value) (click, bool) {
	path := event.Call("composedPath")
	for i := range path.Length() {
		link := path.Index(i)
		if !link.InstanceOf(b.win.Get("HTMLAnchorElement")) && !link.InstanceOf(b.win.Get("HTMLAreaElement")) {
			continue
		}
		target := link.Get("target")
		if base := b.doc.Call("querySelector", "base[target]"); !target.Truthy() && base.Truthy() {
			target = base.Get("target")
		}
		is := func(flag string) bool { return event.Get(flag).Truthy() }
		return click{
			href: link.Get("href").String(), target: target.String(), rel: link.Get("rel").String(),
			download: link.Call("hasAttribute", "download").Bool(),
			modified: is("button") || is("ctrlKey") || is("metaKey") || is("shiftKey") || is("altKey"),
			handled:  is("defaultPrevented") || link.Get("isContentEditable").Truthy(),
		}, true
	}
	return click{}, false
}

func (b browser) setAddress(href string, replace bool) {
	method := "pushState"
	if replace {
		method = "replaceState"
	}
	b.win.Get("history").Call(method, js.Null(), "", href)
}

func (b browser) scrollTo(fragment string) {
	if element := b.doc.Call("getElementById", fragment); element.Truthy() {
		element.Call("scrollIntoView")
		return
	}
	b.win.Call("scrollTo", 0, 0)
}

func (b browser) awaitPaint(ctx context.Context) {
	frame := make(chan struct{})
	fn := callback(func(js.Value) { close(frame) })
	defer fn.Release()
	defer b.win.Call("cancelAnimationFrame", b.win.Call("requestAnimationFrame", fn))
	select {
	case <-frame:
		time.Sleep(time.Millisecond) // the paint comes after the frame's callbacks
	case <-time.After(100 * time.Millisecond): // a hidden tab has no frames
	case <-ctx.Done():
	}
}

func (b browser) assign(href string) { b.win.Get("location").Call("assign", href) }

func (b browser) reload() { b.win.Get("location").Call("reload") }

func (b browser) addMeasure(m measure) {
	performance, detail, options := b.win.Get("performance"), b.object(), b.object()
	detail.Set("outcome", m.outcome.String())
	options.Set("detail", detail)
	options.Set("start", max(0, m.start.Sub(origin).Seconds()*1000))
	options.Set("duration", m.took.Seconds()*1000)
	performance.Call("measure", m.name, options)
}

// origin is Go's time at the zero of performance.now. It is read once, so that
// entries which begin together get the same start, and nest in the panel.
var origin = time.Now().Add(-time.Duration(js.Global().Get("performance").Call("now").Float() * float64(time.Millisecond)))

func (b browser) clearMeasures(name string) { b.win.Get("performance").Call("clearMeasures", name) }

// post is not sendBeacon, whose Referer would carry the page's query string.
func (b browser) post(href string, body []byte) {
	options := b.object()
	options.Set("method", "POST")
	options.Set("body", string(body))
	options.Set("keepalive", true)
	options.Set("mode", "same-origin")
	options.Set("referrerPolicy", "origin")
	ignore := b.win.Get("Function").Get("prototype") // does nothing, and outlives this program
	b.win.Call("fetch", href, options).Call("catch", ignore)
}

func (b browser) object() js.Value { return b.win.Get("Object").New() }
