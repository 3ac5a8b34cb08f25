package release_test

import (
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/stageline/stageline/internal/testkit"
)

func read(t *testing.T, name string) string {
	data, err := os.ReadFile(filepath.Join(testkit.Root(), name))
	require.NoError(t, err)
	return string(data)
}

// squeeze drops the indentation and the empty lines.
func squeeze(code string) string { return strings.Join(strings.Fields(code), " ") }

func TestEverySnippetIsPartOfCompiledCode(t *testing.T) {
	var source strings.Builder
	for _, name := range files(t, ".go") {
		source.WriteString(squeeze(read(t, name)))
	}
	snippet := regexp.MustCompile("(?s)```go\n(.*?)```")
	require.NotEmpty(t, snippet.FindString(read(t, "README.md")))
	for _, doc := range files(t, ".md") {
		for _, m := range snippet.FindAllStringSubmatch(read(t, doc), -1) {
			found := strings.Contains(source.String(), squeeze(m[1]))
			assert.True(t, found, "%s shows code that no .go file has:\n%s", doc, m[1])
		}
	}
}

func TestEveryLinkLeadsSomewhere(t *testing.T) {
	link := regexp.MustCompile(`\]\(([^):#" ]*)(?:#([^)]*))?\)`)
	code := regexp.MustCompile("(?s)```.*?```")
	for _, doc := range files(t, ".md") {
		for _, m := range link.FindAllStringSubmatch(code.ReplaceAllString(read(t, doc), ""), -1) {
			target := doc
			if m[1] != "" {
				target = filepath.Join(filepath.Dir(doc), m[1])
			}
			_, err := os.Stat(filepath.Join(testkit.Root(), target))
			if assert.NoError(t, err, doc) && m[2] != "" {
				assert.True(t, slices.Contains(anchors(read(t, target)), m[2]), "%s links to %s#%s", doc, target, m[2])
			}
		}
	}
}

// anchors lists the ids that a Markdown renderer gives to a page's headings.
func anchors(page string) (ids []string) {
	punctuation := regexp.MustCompile(`[^\w -]`)
	for _, m := range regexp.MustCompile(`(?m)^#+ (.*)$`).FindAllStringSubmatch(page, -1) {
		ids = append(ids, strings.ReplaceAll(punctuation.ReplaceAllString(strings.ToLower(m[1]), ""), " ", "-"))
	}
	return ids
}

func TestEverySeriesAndAttributeIsDocumented(t *testing.T) {
	manual := read(t, "docs/telemetry.md")
	names := regexp.MustCompile(`(?m)^(?:series|attribute) ([\w.]+)`).FindAllStringSubmatch(read(t, "docs/surface.txt"), -1)
	require.NotEmpty(t, names)
	for _, m := range names {
		found := strings.Contains(manual, "`"+m[1]+"`")
		assert.True(t, found, "docs/telemetry.md lacks %s", m[1])
	}
}
