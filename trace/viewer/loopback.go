package viewer

import (
	"net/http"
	"net/netip"
	"net/url"
	"strings"
)

// proxyHeaders are the beginnings of the header names that proxies add.
var proxyHeaders = [...]string{
	"forwarded", "via", "x-forwarded", "x-real-ip", "x-client-ip", "x-cluster-client-ip", "x-original-",
	"x-envoy-", "true-client-ip", "cf-connecting-ip", "fastly-client-ip", "cdn-loop",
}

// Loopback is a rule for [Allow] that accepts a client on this machine. It needs
// all of these:
//
//   - the peer's address is a loopback one;
//   - the Host header is "localhost" or a loopback address, which stops a web
//     page that points its own domain at 127.0.0.1;
//   - no header tells of a proxy: Forwarded, X-Forwarded-*, X-Real-IP, Via and the like;
//   - the protocol is HTTP/1.1 or later, since HTTP/1.0 is all that gives away a
//     bare nginx proxy_pass.
//
// It cannot detect a local proxy that speaks HTTP/1.1, adds no header and sends a
// loopback Host, nor a TCP tunnel. Behind one, write a rule that checks a credential.
func Loopback(r *http.Request) bool {
	peer, err := netip.ParseAddrPort(r.RemoteAddr)
	if err != nil || !peer.Addr().IsLoopback() || !r.ProtoAtLeast(1, 1) || !loopbackHost(r.Host) {
		return false
	}
	for name := range r.Header {
		name = strings.ReplaceAll(strings.ToLower(name), "_", "-")
		for _, prefix := range proxyHeaders {
			if strings.HasPrefix(name, prefix) {
				return false
			}
		}
	}
	return true
}

func loopbackHost(hostPort string) bool {
	host := (&url.URL{Host: hostPort}).Hostname()
	if addr, err := netip.ParseAddr(host); err == nil {
		return addr.IsLoopback()
	}
	return strings.EqualFold(strings.TrimSuffix(host, "."), "localhost")
}
