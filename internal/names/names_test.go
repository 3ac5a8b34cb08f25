package names_test

import (
	"testing"
	"unicode/utf8"

	"github.com/stretchr/testify/require"

	"github.com/stageline/stageline/internal/names"
)

func FuzzNames(f *testing.F) {
	for _, s := range []string{"", " ", "plain", "привет", "\xff\xfe", "a\x00b", "\u0085"} {
		f.Add(s, uint8(3))
	}
	f.Fuzz(func(t *testing.T, s string, limit uint8) {
		clipped := names.Clip(s, int(limit))
		require.True(t, utf8.ValidString(clipped))
		require.LessOrEqual(t, len(clipped), int(limit))

		admitted := names.NewSet(1).Admit(s)
		require.NoError(t, names.Check(admitted))
		if names.Check(s) == nil {
			require.Equal(t, s, admitted)
		}
	})
}
