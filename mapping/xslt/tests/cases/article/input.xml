<?layout wide?>
<article xml:lang="en-GB">
  <!-- draft -->
  <title>Cells  and <em>trees</em></title>
  <section xml:id="intro">
    <title>Intro</title>
    <p>One <b>bold</b> <i>move</i>.</p>
    <section xml:id="why" xml:lang="nb">
      <title>Hvorfor</title>
      <p>Blåbær 𝄞 <![CDATA[<og>]]> mer</p>
      <p see="intro end">To</p>
    </section>
  </section>
  <section xml:id="end">
    <title>End</title>
    <pre> <b>a</b> <b>b</b> </pre>
    <?page break?>
    <p>Last</p>
  </section>
</article>
