package main

import "fmt"

// jaegerSearch is the address of a search in Jaeger's UI, which needs a time
// range. The arguments are templates that escape their own values.
func jaegerSearch(base, service, operation string) string {
	return fmt.Sprintf("%s/search?service=%s&operation=%s&lookback=1h&limit=20", base, service, operation)
}

// jaegerTag is the escaped form of {"key":"value"}, with value left as it is.
func jaegerTag(key, value string) string {
	return "%7B%22" + key + "%22%3A%22" + value + "%22%7D"
}
