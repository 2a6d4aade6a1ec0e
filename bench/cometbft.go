package main

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"time"

	"github.com/cometbft/cometbft/abci/example/kvstore"
	abci "github.com/cometbft/cometbft/abci/types"
	cometconfig "github.com/cometbft/cometbft/config"
	"github.com/cometbft/cometbft/crypto/ed25519"
	cometlog "github.com/cometbft/cometbft/libs/log"
	cometnode "github.com/cometbft/cometbft/node"
	"github.com/cometbft/cometbft/p2p"
	"github.com/cometbft/cometbft/privval"
	"github.com/cometbft/cometbft/proxy"
	"github.com/cometbft/cometbft/types"
)

const cometBFT = "CometBFT"

type cometMember struct {
	spec Spec
	node *cometnode.Node
}

// consumer is the kvstore, in memory: the blocks are durable, and it can be
// rebuilt from them.
type consumer struct {
	*kvstore.Application
	deliver func([]byte)
}

// FinalizeBlock delivers at the first moment when the block is decided and on disk.
func (c consumer) FinalizeBlock(ctx context.Context, block *abci.FinalizeBlockRequest) (*abci.FinalizeBlockResponse, error) {
	for _, tx := range block.Txs {
		c.deliver(tx)
	}
	return c.Application.FinalizeBlock(ctx, block)
}

func cometKey(spec Spec, member int) ed25519.PrivKey {
	return ed25519.GenPrivKeyFromSecret(fmt.Append(nil, spec.Secret, member))
}

func startCometBFT(spec Spec, deliver func([]byte)) (system, error) {
	c, key := cometSettings(spec), cometKey(spec, spec.Self)
	for _, file := range []string{c.GenesisFile(), c.PrivValidatorStateFile()} {
		if err := os.MkdirAll(filepath.Dir(file), 0o700); err != nil {
			return nil, err
		}
	}
	if err := cometGenesis(spec).SaveAs(c.GenesisFile()); err != nil {
		return nil, err
	}
	n, err := cometnode.NewNode(context.Background(), c,
		privval.NewFilePV(key, c.PrivValidatorKeyFile(), c.PrivValidatorStateFile()), &p2p.NodeKey{PrivKey: key},
		// With a lock for each connection, the mempool admits while a block executes.
		proxy.NewConnSyncLocalClientCreator(consumer{kvstore.NewInMemoryApplication(), deliver}),
		cometnode.DefaultGenesisDocProviderFunc(c), cometconfig.DefaultDBProvider,
		cometnode.DefaultMetricsProvider(c.Instrumentation), cometlog.NewNopLogger())
	if err != nil {
		return nil, err
	}
	return &cometMember{spec, n}, n.Start()
}

func cometSettings(spec Spec) *cometconfig.Config {
	c := cometconfig.DefaultConfig().SetRoot(spec.Home)
	c.RPC.ListenAddress, c.TxIndex.Indexer, c.Storage.DiscardABCIResponses = "", "null", true

	c.P2P.ListenAddress = fmt.Sprintf("tcp://127.0.0.1:%d", spec.Ports[spec.Self])
	c.P2P.PexReactor, c.P2P.AddrBookStrict, c.P2P.AllowDuplicateIP = false, false, true
	// The defaults are 5 MB/s, packets of 1 KiB, and a flush after 10 ms.
	c.P2P.SendRate, c.P2P.RecvRate, c.P2P.MaxPacketMsgPayloadSize = 1<<32, 1<<32, 64<<10
	c.P2P.FlushThrottleTimeout = time.Duration(spec.Tuning["cometbft.flush_us"]) * time.Microsecond

	// The mempool holds a whole window. A cache that forgot a committed
	// transaction would let a late copy commit again.
	window := spec.Tuning["cometbft.window"]
	c.Mempool.Size, c.Mempool.CacheSize, c.Mempool.Recheck = 2*window+1000, 16*window+10000, false

	// Empty blocks back to back would take the processor, and make a transaction
	// wait for the one under way.
	c.Consensus.TimeoutCommit, c.Consensus.CreateEmptyBlocks = 0, false
	c.Consensus.PeerGossipSleepDuration = time.Duration(spec.Tuning["cometbft.gossip_us"]) * time.Microsecond
	return c
}

func cometGenesis(spec Spec) *types.GenesisDoc {
	genesis := &types.GenesisDoc{ChainID: "bench", GenesisTime: time.Unix(1e9, 0), ConsensusParams: types.DefaultConsensusParams()}
	genesis.ConsensusParams.Block = types.BlockParams{MaxBytes: int64(spec.Tuning["cometbft.block_kib"]) << 10, MaxGas: -1}
	genesis.ConsensusParams.Evidence.MaxBytes = 0
	for member := range spec.Members {
		genesis.Validators = append(genesis.Validators, types.GenesisValidator{PubKey: cometKey(spec, member).PubKey(), Power: 1})
	}
	return genesis
}

func (m *cometMember) connect() error {
	neighbors, peers := m.spec.Links[m.spec.Self], m.node.Switch().Peers()
	for _, other := range neighbors {
		id := p2p.PubKeyToID(cometKey(m.spec, other).PubKey())
		if other > m.spec.Self || peers.Has(id) {
			continue
		}
		address := p2p.NewNetAddress(id, &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1), Port: m.spec.Ports[other]})
		if err := m.node.Switch().DialPeerWithAddress(address); err != nil {
			return err
		}
	}
	if peers.Size() != len(neighbors) || m.node.ConsensusReactor().WaitSync() {
		return errors.New("it has not entered consensus with all its neighbors")
	}
	return nil
}

// send goes straight to the mempool, as the RPC server would in the end.
func (m *cometMember) send(data []byte) error {
	_, err := m.node.Mempool().CheckTx(data, "")
	return err
}

func (m *cometMember) state() State { return State{} }
