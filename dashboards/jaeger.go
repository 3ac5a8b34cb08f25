package main

import (
	"fmt"
	"strconv"
	"strings"
)

// The span attributes that links search by. Jaeger wants all of a search's on one span.
const (
	attrRoute           = "lifecycle.route"
	attrCause           = "lifecycle.cause.name"
	attrCauseKind       = "lifecycle.cause.kind"
	attrOutcome         = "lifecycle.outcome"
	attrKeepReason      = "lifecycle.keep_reason"
	attrBlockingCommand = "lifecycle.blocking.command"
	attrErrorType       = "error.type"
)

// jaegerSearch is the address of a search in Jaeger's UI, which needs a time
// range. The arguments are templates that escape their own values, and an empty
// operation is any.
func jaegerSearch(base, service, operation string) string {
	if operation != "" {
		operation = "&operation=" + operation
	}
	return fmt.Sprintf("%s/search?service=%s%s&lookback=1h&limit=20", base, service, operation)
}

// tag is an attribute, and where a link finds its value.
type tag struct{ key, value string }

// templateTags narrows an alert's search. Each value is a template's operand.
func templateTags(tags ...tag) string {
	var pairs, operands []string
	for _, t := range tags {
		pairs, operands = append(pairs, strconv.Quote(t.key)+":%q"), append(operands, t.value)
	}
	return "&tags={{ printf `{" + strings.Join(pairs, ",") + "}` " + strings.Join(operands, " ") + " | urlquery }}"
}

// cellTags narrows the search of a table's row. Each value is a column.
func cellTags(tags ...tag) string {
	var pairs []string
	for _, t := range tags {
		value := "%22" + cell(t.value) + "%22"
		if t.key == attrCause {
			// Grafana escapes a cell for JSON or for a URL, but not for both. Statements
			// often have quoted names, and seldom what a browser leaves unescaped: & # + %.
			value = "${__data.fields." + t.value + ":doublequote}"
		}
		pairs = append(pairs, "%22"+t.key+"%22%3A"+value)
	}
	return "&tags=%7B" + strings.Join(pairs, "%2C") + "%7D"
}
