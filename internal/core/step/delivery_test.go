package step

import "testing"

func TestABatchsIDsAreItsMessagesIDs(t *testing.T) {
	const count = 1100
	stream := Stream{1}
	id := stream.MessageIDs(10, count)
	var ids []string
	for index := range count {
		ids = append(ids, id(index))
	}
	for index, got := range ids {
		if want := stream.MessageID(10, index); got != want {
			t.Fatalf("got %q, want %q", got, want)
		}
	}
}

func FuzzMessageID(f *testing.F) {
	f.Add(Stream{0xab}.MessageID(12, 3))
	f.Add("ab-1--1")
	f.Fuzz(func(t *testing.T, id string) {
		if stream, seq, index, err := ParseMessageID(id); err == nil && (index < 0 || stream.MessageID(seq, index) != id) {
			t.Errorf("%q is read as %x, %d, %d", id, stream, seq, index)
		}
	})
}
