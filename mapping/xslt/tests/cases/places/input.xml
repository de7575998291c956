<places updated="2024-03-01">
  <place id="p1" kind="cafe" city="Oslo" near="p2 p4"><name>Fuglen</name><rating>4.5</rating><visits>1200</visits><tag>coffee</tag><tag>design</tag></place>
  <place id="p2" kind="museum" city="Oslo"><name>Munch</name><rating>4</rating><visits>1234567</visits><tag>art</tag><tag>design</tag></place>
  <place id="p3" kind="cafe" city="Lima"><name>bisetti</name><rating>4.5</rating><visits>90</visits><tag>coffee</tag></place>
  <place id="p4" kind="bar" city="Oslo" closed="yes"><name>Ægir &amp; Co</name><rating>n/a</rating><visits>300</visits></place>
  <place id="p5" kind="museum" city="Lima"><name>Larco</name><rating>10</rating><visits>45000</visits><tag>art</tag></place>
  <routes>
    <route from="p1" to="p2" km="2.5"/>
    <route from="p2" to="p4" km="0.75"/>
    <route from="p3" to="p5" km="8"/>
  </routes>
</places>
