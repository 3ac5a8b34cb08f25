package spa

import (
	"net/url"
	"slices"
	"strings"
)

// address is an absolute URL as the browser wrote it.
type address struct {
	href string
	// page is href without its fragment.
	page string
	url  *url.URL
}

func parseAddress(href string) (address, error) {
	page, _, _ := strings.Cut(href, "#")
	u, err := url.Parse(href)
	if err != nil {
		u, err = url.Parse(page) // browsers allow a fragment such as "#100%"
	}
	return address{href, page, u}, err
}

// sameOrigin is false for other credentials too: the history refuses those.
func (a address) sameOrigin(b address) bool {
	return a.url.Scheme == b.url.Scheme && a.url.Host == b.url.Host && a.url.User.String() == b.url.User.String()
}

// jumpsWithin reports whether a is only a fragment of the page at b.
func (a address) jumpsWithin(b address) bool { return a.page == b.page && a.href != a.page }

// click is a click on a link.
type click struct {
	href, target, rel string
	download          bool
	modified          bool // by a key, or by another button
	handled           bool // by the application already
}

// plain reports whether the click asks for nothing but a new page in this tab.
func (c click) plain() bool {
	return !c.modified && !c.handled && !c.download &&
		(c.target == "" || strings.EqualFold(c.target, "_self")) &&
		!slices.Contains(strings.Fields(strings.ToLower(c.rel)), "external")
}
