package step

import "testing"

func TestANoteThatWouldBeDroppedIsReported(t *testing.T) {
	for _, c := range []struct {
		Note
		taken bool
	}{
		{Note{Transfer, Pull{}}, true},
		{Note{Everyone, Neighbors{}}, true},
		{Note{Courier, SendRouted{Proto: Probe}}, true},
		{Note{Votes, Starved{}}, false},
		{Note{Everyone, Pull{}}, false},
		{Note{Probe, SendRouted{Proto: Probe}}, false},
		{Note{Courier, SendRouted{Proto: Ring}}, false},
	} {
		if err := c.Check(); (err == nil) != c.taken {
			t.Errorf("%#v: %v", c.Note, err)
		}
	}
}
