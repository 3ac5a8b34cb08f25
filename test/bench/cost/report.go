//go:build unix

package main

import (
	"bytes"
	"fmt"
	"io"
	"slices"
	"text/tabwriter"
)

// dearerThanBase is the most that the own-provider route may cost beside -base.
const dearerThanBase = 1.1

// results has the measurements of each contender, in the order of the rounds.
type results map[string][]measurement

func median(values []float64) float64 {
	sorted := slices.Sorted(slices.Values(values))
	return (sorted[(len(sorted)-1)/2] + sorted[len(sorted)/2]) / 2
}

func (r results) column(c contender, of func(measurement) float64) (values []float64) {
	for _, m := range r[c.name()] {
		values = append(values, of(m))
	}
	return values
}

// ratios compares c with another setup, round by round. It is nil if that did not run.
func (r results) ratios(c contender, to setup, of func(measurement) float64) []float64 {
	ours, theirs := r.column(c, of), r.column(contender{c.work, to}, of)
	if theirs == nil || c.setup == to {
		return nil
	}
	for i := range ours {
		ours[i] /= theirs[i]
	}
	return ours
}

func cpu(m measurement) float64            { return m.Microseconds }
func allocations(m measurement) float64    { return m.Allocations }
func bytesAllocated(m measurement) float64 { return m.BytesAllocated }
func bytesSent(m measurement) float64      { return m.BytesSent }

func verdict(ratio, limit float64) string {
	if ratio > limit {
		return fmt.Sprintf("%.2gx missed", limit)
	}
	return fmt.Sprintf("%.2gx met", limit)
}

func (r results) print(w io.Writer, chosen []contender) error {
	var rows bytes.Buffer
	rows.WriteString("work/setup\tsampled\tspans\tCPU µs\tallocations\tbytes allocated\tbytes sent\tCPU beside otelhttp (range)\ttarget\n")
	for _, c := range chosen {
		ratio, target := "", ""
		if ratios := r.ratios(c, peer, cpu); ratios != nil {
			ratio = fmt.Sprintf("%.2fx (%.2f to %.2f)", median(ratios), slices.Min(ratios), slices.Max(ratios))
			switch toBase := r.ratios(c, onBase, cpu); {
			case c.work.calls > 0:
				target = fmt.Sprintf("none; %.3fx the bytes", median(r.ratios(c, peer, bytesSent)))
			case c.setup == underStart:
				target = verdict(median(ratios), c.work.target)
			case c.setup == ownProvider && toBase != nil:
				target = fmt.Sprintf("%.2fx of base; %s", median(toBase), verdict(median(toBase), dearerThanBase))
			}
		}
		fmt.Fprintf(&rows, "%s\t%g%%\t%d\t%.2f\t%.1f\t%.0f\t%.1f\t%s\t%s\n", c.name(), 100*c.ratio(), c.spans(),
			median(r.column(c, cpu)), median(r.column(c, allocations)), median(r.column(c, bytesAllocated)), median(r.column(c, bytesSent)), ratio, target)
	}
	table := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)
	if _, err := fmt.Fprintf(table, "For each request, as medians of %d rounds. The sink got every span.\n%s", *rounds, &rows); err != nil {
		return err
	}
	return table.Flush()
}
